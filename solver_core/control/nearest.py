"""The point nearest to a target that keeps some circles and half-planes, for many cases at once.

It is a primal-dual interior-point method. Each constraint may be broken at a price, so there is always an answer.
Cases come first in every array here, as `numpy.linalg` wants them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Floats

_MOST_ITERATIONS = 60
# The mean product of a slack and its multiplier: at which to stop, and below which the constants stay as they are.
_DONE, _FROZEN = 1e-11, 1e-9
_TO_BOUNDARY = 0.995


@dataclass(frozen=True)
class Constraints:
    """½·xᵀ·`square`·x + `slope`·x + a constant ≤ 0. A unit of excess costs `price`.

    `square` is (constraints, variables, variables), `slope` (cases, constraints, variables) and `price` (constraints,).
    """

    square: Floats
    slope: Floats
    price: Floats


def nearest_point(
    weights: Floats, start: Floats, rows: Constraints, terms_at: Callable[[Floats], tuple[Floats, Floats]]
) -> Floats:
    """Minimise ½·xᵀ·weights·x + pull·x, plus the price of each excess.

    `terms_at(x)` gives the pull (cases, variables) and the constants (cases, constraints), which may follow x weakly.
    """
    x, (count, size) = start.copy(), rows.square.shape[:2]
    squares, (pull, constant) = rows.square.reshape(count, -1), terms_at(x)
    # A constraint's value + slack − excess = 0. The slack's multiplier is `dual`, and the excess's is price − dual.
    dual, excess = np.full_like(constant, 0.1), np.ones_like(constant) * 0.1 / rows.price
    slack, shrink = np.ones_like(constant), np.full((len(x), 1), 0.2)
    for _ in range(_MOST_ITERATIONS):
        spare = rows.price - dual
        mean = (slack * dual + excess * spare).mean(axis=1, keepdims=True) / 2
        if mean.max() < _DONE:
            break
        if mean.max() > _FROZEN:
            pull, constant = terms_at(x)
        bent = (x @ rows.square.reshape(-1, size).T).reshape(len(x), count, size)
        slope, aim = bent + rows.slope, np.maximum(shrink * mean, _DONE / 10)
        value = ((slope - bent / 2) @ x[..., None])[..., 0] + constant
        stiffness = 1 / (slack / dual + excess / spare)
        push = stiffness * (value + aim / dual - aim / spare)
        matrix = (
            weights + (dual @ squares).reshape(-1, size, size) + (slope.swapaxes(1, 2) * stiffness[:, None]) @ slope
        )
        move = np.linalg.solve(matrix, -(x @ weights + pull + ((dual + push)[:, None] @ slope)[:, 0])[..., None])
        more_dual = push + stiffness * (slope @ move)[..., 0]
        more_slack = (aim - slack * more_dual) / dual - slack
        more_excess = (aim + excess * more_dual) / spare - excess
        falls = np.maximum(
            np.maximum(-more_dual / dual, more_dual / spare), np.maximum(-more_slack / slack, -more_excess / excess)
        )
        length = _TO_BOUNDARY / np.maximum(falls.max(axis=1, keepdims=True), _TO_BOUNDARY)
        x += length * move[..., 0]
        dual, slack, excess = dual + length * more_dual, slack + length * more_slack, excess + length * more_excess
        shrink = np.clip(np.square(1 - length), 0.03, 0.5)
    return x
