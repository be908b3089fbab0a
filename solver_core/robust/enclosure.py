"""A box that provably holds the power flow for every θ of a set. docs/proof.md gives the argument.

Around a solved flow, each branch's L is its tangent plus a remainder e = (α² + β²)/u ≥ 0, exactly. The whole state is
linear in θ and e, and so are α, β and u. If 0 ≤ e ≤ ē maps into itself, every θ has a solution with e in that box.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Bools, Floats, Ints
from solver_core.network.feeder import Feeder, P, Q, U
from solver_core.network.flow import Flow
from solver_core.network.sensitivity import Disturbances, linear_response
from solver_core.robust.regions import Regions, WholeSet

_WIDENING = 1.01
_MOST_WIDENINGS = 60
# Entries in one of the arrays below: about 16 MB, which keeps the whole proof near 200 MB.
_BATCH_ENTRIES = 2_000_000
# Memory grows with the square of a feeder's size, and time with its cube.
LARGEST_FEEDER = 2_500


@dataclass(frozen=True)
class Affine:
    """Forms in θ and e: `per_theta` is (cases, forms, buses), `per_remainder` (cases, forms, nodes)."""

    per_theta: Floats
    per_remainder: Floats


@dataclass(frozen=True)
class Quadratic:
    """constant + slope·d + d·curvature·d, for d = θ − centre: (cases,), (cases, buses) and (cases, buses, buses)."""

    constant: Floats
    slope: Floats
    curvature: Floats


class _RemainderEffect:
    """The least and greatest that 0 ≤ e ≤ ē can add to some forms."""

    def __init__(self, forms: Affine) -> None:
        self._signed, self._sizes = forms.per_remainder, np.abs(forms.per_remainder)

    def __call__(self, remainder: Floats) -> tuple[Floats, Floats]:
        signed, size = ((matrix @ remainder[..., None])[..., 0] for matrix in (self._signed, self._sizes))
        return (signed - size) / 2, (signed + size) / 2


def batch_size(feeder: Feeder) -> int:
    """How many cases to enclose at once."""
    return max(1, _BATCH_ENTRIES // (2 * feeder.size**2))


class Enclosure:
    """The box for each case of `flow`, the power flow at the centre of `errors`. Only `exists` cases mean anything."""

    def __init__(self, flow: Flow, disturbances: Disturbances, errors: WholeSet | Regions) -> None:
        feeder, nodes, state = flow.feeder, disturbances.nodes, flow.state
        self._errors, self._size = errors, feeder.size
        self._readings = flow.readings().T
        response = linear_response(feeder, state, disturbances)
        meters = (feeder.meters.matrix @ response.reshape(4 * feeder.size, -1)).reshape(-1, *response.shape[2:])
        self._meters = _affine(meters, len(nodes))
        sending_u = feeder.tree.at_parents(state[U], feeder.source_u)
        sending_move = feeder.tree.at_parents(response[U], 0.0)
        for power in (P, Q):
            response[power] -= (state[power] / sending_u)[..., None] * sending_move
        # α for every branch, then β.
        self._swings = _affine(response[: Q + 1].reshape(2 * feeder.size, *response.shape[2:]), len(nodes))
        self._meter_span, self._meter_effect = errors.span(self._meters.per_theta), _RemainderEffect(self._meters)
        self._swing_span, self._swing_effect = errors.span(self._swings.per_theta), _RemainderEffect(self._swings)
        # The first meters read u, each in its own bus's units.
        self._u_per_reading = state[U].T / self._readings[:, : feeder.size]
        self._feeder = feeder
        self._remainder, self.exists = self._self_mapping_box(~flow.collapsed)

    def meter_bounds(self) -> tuple[Floats, Floats]:
        """The lowest and highest of each reading: (meters, cases) each."""
        lowest, highest = self._meter_range(self._remainder)
        return lowest.T, highest.T

    def upper_quadratic(self, meters: Ints, weights: Floats) -> Quadratic:
        """A convex function of θ that lies above weight·reading, for one meter of each case.

        It keeps the remainders' dependence on θ, where `meter_bounds` gives each its own worst case.
        """
        cases = np.arange(len(meters))
        harm = np.maximum(weights[:, None] * self._meters.per_remainder[cases, meters], 0)
        harm = np.tile(harm / self._lowest_sending_u(self._meter_range(self._remainder)[0]), 2)
        linear, rest = _largest(*self._swing_span), _largest(*self._swing_effect(self._remainder))
        scaled = self._swings.per_theta * np.sqrt(harm)[..., None]
        return Quadratic(
            constant=weights * self._readings[cases, meters] + (harm * rest * (2 * linear + rest)).sum(axis=1),
            slope=weights[:, None] * self._meters.per_theta[cases, meters],
            curvature=scaled.transpose(0, 2, 1) @ scaled,
        )

    def lower_plane(self, meters: Ints, weights: Floats) -> tuple[Floats, Floats]:
        """A plane that lies below weight·reading: its value at the centre (cases,), and its slope (cases, buses)."""
        cases = np.arange(len(meters))
        relief = np.minimum(weights[:, None] * self._meters.per_remainder[cases, meters], 0)
        at_centre = weights * self._readings[cases, meters] + (relief * self._remainder).sum(axis=1)
        return at_centre, weights[:, None] * self._meters.per_theta[cases, meters]

    def _self_mapping_box(self, hopeful: Bools) -> tuple[Floats, Bools]:
        """Iterate from 0 with a little widening, until each case's box holds its own image."""
        trial = np.zeros((len(hopeful), self._size))
        exists = np.zeros_like(hopeful)
        for _ in range(_MOST_WIDENINGS):
            image, positive = self._image(trial)
            hopeful = hopeful & positive
            exists = hopeful & (image <= trial).all(axis=1)
            if (exists == hopeful).all():
                break
            trial = np.where(exists[:, None], trial, _WIDENING * image) * hopeful[:, None]
        # The solution lies in the box and is its own image, so it lies in the box's image too.
        return image * exists[:, None], exists

    def _image(self, remainder: Floats) -> tuple[Floats, Bools]:
        """The largest e that any θ and any 0 ≤ e ≤ remainder give, and whether every voltage stays positive."""
        (low, high), (lower, higher) = self._swing_span, self._swing_effect(remainder)
        squares = _largest(low + lower, high + higher) ** 2
        lowest = self._meter_range(remainder)[0]
        image = (squares[:, : self._size] + squares[:, self._size :]) / self._lowest_sending_u(lowest)
        return image, (lowest[:, : self._size] > 0).all(axis=1)

    def _meter_range(self, remainder: Floats) -> tuple[Floats, Floats]:
        (low, high), (lower, higher) = self._meter_span, self._meter_effect(remainder)
        return self._readings + low + lower, self._readings + high + higher

    def _lowest_sending_u(self, lowest: Floats) -> Floats:
        """Where u may reach 0 there is no enclosure, and 1 stands in for it."""
        u = lowest[:, : self._size] * self._u_per_reading
        return self._feeder.tree.at_parents(np.where(u > 0, u, 1.0).T, self._feeder.source_u).T


def _affine(response: Floats, buses: int) -> Affine:
    by_case = response.transpose(1, 0, 2)
    return Affine(by_case[..., :buses], by_case[..., buses:])


def _largest(low: Floats, high: Floats) -> Floats:
    return np.maximum(-low, high)


def budget_curve(bound: Quadratic, most: int) -> Floats:
    """The quadratic's largest value over the vertices with at most k buses in error: (most + 1, cases).

    Bus i adds no more than its |slope|, its own curvature, and its k − 1 largest |curvatures| with other buses.
    """
    buses = np.arange(bound.slope.shape[1])
    crossed = np.abs(bound.curvature)
    gain = np.abs(bound.slope) + crossed[:, buses, buses]
    crossed[:, buses, buses] = 0
    crossed.sort(axis=2)
    curve = np.tile(bound.constant, (most + 1, 1))
    for count in range(1, most + 1):
        curve[count] += np.partition(gain, -count, axis=1)[:, -count:].sum(axis=1)
        gain += crossed[..., -count]
    return curve
