"""What the service adds to a solve: from the POST to the result in the client's hands, less `solver.seconds`."""

import statistics
import time

from benchmarks.service_support import available_modes, running
from solver_core import example_job


def overheads_ms(mode: str, jobs: int = 15) -> list[float]:
    """One figure for each two-feeder job, sent one after another to a warm worker."""
    job, found = example_job("two-feeder"), []
    with running(mode) as (_, api, _):
        api.finish(job)
        for _ in range(jobs):
            began = time.perf_counter()
            result = api.finish(job)["result"]
            found.append(1000 * (time.perf_counter() - began - result["solver"]["seconds"]))
    return found


def main() -> None:
    for mode in available_modes():
        found = overheads_ms(mode)
        figures = f"median {statistics.median(found):.0f} ms, slowest {max(found):.0f} ms"
        print(f"POST to finished less solver.seconds, {mode}: {figures} (target: 150 ms at most)")


if __name__ == "__main__":
    main()
