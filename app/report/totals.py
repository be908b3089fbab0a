"""The forecast, added up."""

from collections.abc import Sequence

import numpy as np

from solver_core import Job
from solver_core.arrays import Floats
from solver_core.schema.forecast import PowerForecast


def total_kw(job: Job, entries: Sequence[PowerForecast]) -> Floats:
    profiles, total = job.forecast.profiles, np.zeros(len(job.prices.per_mwh))
    for entry in entries:
        total += np.multiply(entry.p_kw, 1.0 if entry.profile is None else profiles[entry.profile])
    return total
