"""A converter's loss coefficients, from the efficiency curve on its datasheet."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from pydantic import ValidationError
from scipy.optimize import nnls

from solver_core.schema.device import ConverterLoss
from solver_core.schema.errors import InvalidJobError
from solver_core.schema.failure import Fault

_MOST_FAULTS = 20


@dataclass(frozen=True)
class LossFit:
    """The coefficients, and the efficiency that they give at each point, in per cent."""

    loss: ConverterLoss
    efficiency_percent: list[float]


def fit_loss(points: Sequence[tuple[float, float]]) -> LossFit:
    """The non-negative c0, c1 and c2 with the least squared error in efficiency.

    Each point is (output power in per cent of the rating, efficiency in per cent). A point at no load says nothing
    of the losses, and is skipped. Raises InvalidJobError.
    """
    if faults := list(islice(_faults(points), _MOST_FAULTS)):
        raise InvalidJobError(faults)
    load, efficiency = np.array([point for point in points if point[0]], dtype=float).T / 100
    terms = load[:, None] ** np.arange(3)
    # An error in the loss moves the efficiency by this much, so that the fit is as good at light load as at full.
    weight = efficiency**2 / load
    coefficients, _ = nnls(weight[:, None] * terms, weight * load * (1 / efficiency - 1))
    c0, c1, c2 = (round(value, 6) for value in coefficients.tolist())
    try:
        loss = ConverterLoss(c0=c0, c1=c1, c2=c2)
    except ValidationError:
        message = f"give c0 = {c0:g}, c1 = {c1:g} and c2 = {c2:g}, which is more loss than a job allows"
        raise InvalidJobError([Fault(field="points", message=message)]) from None
    fitted = iter((100 * load / (load + terms @ [c0, c1, c2])).tolist())
    return LossFit(loss, [next(fitted) if point[0] else 0.0 for point in points])


def _faults(points: Sequence[tuple[float, float]]) -> Iterator[Fault]:
    for index, (load, efficiency) in enumerate(points):
        if load == 0:
            continue
        if not 0 < load <= 200:
            message = f"the load must lie above 0 and at most 200 per cent of the rating, not {load:g}"
            yield Fault(field=f"points[{index}]", message=message)
        if not 10 <= efficiency <= 100:
            message = f"the efficiency must lie between 10 and 100 per cent, such as 97.5, not {efficiency:g}"
            yield Fault(field=f"points[{index}]", message=message)
    loads = {load for load, _ in points if load}
    if len(loads) < 3:
        yield Fault(field="points", message=f"three coefficients need three different loads, not {len(loads)}")
    elif max(loads) < 50:
        message = f"the loads are in per cent of the rating, and must reach 50; the highest is {max(loads):g}"
        yield Fault(field="points", message=message)
