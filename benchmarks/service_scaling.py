"""Jobs a minute with two Celery workers, against one."""

from datetime import datetime

from benchmarks.service_support import CELERY, available_modes, running
from harness.deployment import Service, until
from solver_core import example_job


def jobs_a_minute(jobs_each: int = 20) -> tuple[float, float]:
    """With one worker, and with two, on two-feeder."""
    with running(CELERY) as (deployment, api, _):
        one = _throughput(api, jobs_each)
        deployment.worker()
        return one, _throughput(api.wait_until_ready(workers=2), 2 * jobs_each)


def _throughput(api: Service, jobs: int) -> float:
    job = example_job("two-feeder")
    ids = [api.submit(job) for _ in range(jobs)]
    # Seldom, since the client shares the workers' cores.
    until(lambda: api.state(ids[-1])["finished_at"], timeout_s=600, interval_s=1)
    states = [api.finish(job_id) for job_id in ids]
    assert all(state["status"] == "succeeded" for state in states)
    last = max(datetime.fromisoformat(state["finished_at"]) for state in states)
    return 60 * jobs / (last - datetime.fromisoformat(states[0]["created_at"])).total_seconds()


def main() -> None:
    if CELERY in available_modes():
        one, two = jobs_a_minute()
        print(f"Jobs a minute: {one:.1f} with one worker, {two:.1f} with two: {two / one:.2f}× (target: 1.7× or more)")


if __name__ == "__main__":
    main()
