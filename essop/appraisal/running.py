"""Solves every day with each design and with none, several at a time."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from functools import lru_cache
from itertools import product
from multiprocessing.pool import ThreadPool

from essop.appraisal.days import DayJob, GivenDay, JobSource, check_days
from essop.appraisal.designs import Design, Designs, read_designs
from essop.appraisal.figures import sum_up
from essop.appraisal.findings import Appraisal
from essop.appraisal.journal import Journal
from essop.appraisal.local import LocalSolver, cores
from essop.appraisal.outcome import Outcome
from essop.appraisal.remote import JOBS_IN_HAND, RemoteSolver

OnProgress = Callable[[int, int], None]


def appraise(
    jobs: Iterable[JobSource],
    designs: Designs,
    *,
    url: str | None = None,
    api_key: str | None = None,
    workers: int | None = None,
    journal: str | os.PathLike[str] | None = None,
    on_progress: OnProgress | None = None,
) -> Appraisal:
    """Solve each day's job with each design in place of its own devices, and with none.

    A job is a Job, a dict or a file's path. The solves run `workers` at a time, on this machine's cores or on the
    service at `url`. Those that the file `journal` holds are not made again. `on_progress` is given the number that are
    done, and the number in all.

    Raises InvalidJobError for bad input, before anything is solved, and ServiceError if the service cannot be used.
    """
    if workers is not None and workers < 1:
        raise ValueError(f"workers must be 1 or more, not {workers}")
    listed = read_designs(designs)
    days, done = check_days(jobs, listed), Journal(journal)
    solver = LocalSolver() if url is None else RemoteSolver(url, api_key)
    with closing(solver):
        workers = workers or (cores() if url is None else JOBS_IN_HAND)
        bare, *equipped = _solve_all(days, [None, *listed], solver, workers, done, on_progress)
    return sum_up(days, listed, bare, equipped)


def _solve_all(
    days: Sequence[GivenDay],
    designs: Sequence[Design | None],
    solver: LocalSolver | RemoteSolver,
    workers: int,
    journal: Journal,
    on_progress: OnProgress | None,
) -> list[list[Outcome]]:
    """By design and then day. The threads only wait: other processes do the solving."""

    # The cases are taken day by day, so only the newest days are asked for again.
    @lru_cache(maxsize=2)
    def day_job(day: int) -> DayJob:
        return DayJob(days[day].source, days[day].label)

    def solve(case: tuple[int, int]) -> tuple[tuple[int, int], Outcome]:
        key, job = day_job(case[0]).with_design(designs[case[1]])
        if (outcome := journal.get(key)) is None:
            journal.add(key, outcome := solver.solve(key, job))
        return case, outcome

    cases = list(product(range(len(days)), range(len(designs))))
    outcomes, show = {}, on_progress or (lambda _done, _all: None)
    show(0, len(cases))
    # Unlike an executor's, this pool's threads are not waited for after Ctrl-C.
    with ThreadPool(min(workers, len(cases))) as pool:
        for case, outcome in pool.imap_unordered(solve, cases):
            outcomes[case] = outcome
            show(len(outcomes), len(cases))
    return [[outcomes[day, design] for day in range(len(days))] for design in range(len(designs))]
