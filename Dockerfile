FROM python:3.12-slim AS build
RUN python -m venv /opt/essop
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY essop essop
COPY solver_core solver_core
COPY app app
COPY worker worker
COPY migrations migrations
RUN /opt/essop/bin/pip install --no-cache-dir --constraint constraints.txt '.[gurobi,opendss,scip]'

FROM python:3.12-slim
RUN useradd --uid 10001 --create-home essop && install --directory --owner essop /data
COPY --from=build /opt/essop /opt/essop
ENV PATH=/opt/essop/bin:$PATH ESSOP_DATA_DIR=/data
USER 10001
WORKDIR /home/essop
EXPOSE 8000
CMD ["essop", "serve", "--host", "0.0.0.0"]
