"""Whether a worker's memory stays flat over 500 jobs."""

from benchmarks.service_support import available_modes, running
from solver_core import example_job

SETTLING_JOBS = 50


def memory_mb(mode: str, jobs: int = 500) -> dict[str, tuple[float, float]]:
    """Each process's resident memory once it has settled, and at the end. None is replaced on the way."""
    with running(mode) as (_, api, worker):
        processes = {"API": api.family()[0], "worker": worker.lane(), "solver": worker.solver()}
        readings = []
        for number in range(1, jobs + 1):
            assert api.finish(example_job("small") | {"options": {"seed": number}})["status"] == "succeeded"
            if number in (SETTLING_JOBS, jobs):
                readings.append([process.memory_info().rss / 1e6 for process in processes.values()])
    return dict(zip(processes, zip(*readings, strict=True), strict=True))


def main() -> None:
    for mode in available_modes():
        for name, (early, late) in memory_mb(mode).items():
            figures = f"{early:.0f} MB after {SETTLING_JOBS} jobs, {late:.0f} MB after 500: {late / early:.2f}×"
            print(f"{mode}, {name}: {figures} (target: flat)")


if __name__ == "__main__":
    main()
