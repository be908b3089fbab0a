"""A box that provably holds the power flow for every θ of a set. docs/proof.md gives the argument.

Around a solved flow, the state is its linear response to θ plus a rest ρ. Each branch's L is its tangent plus a
remainder e = (α² + β²)/u ≥ 0, exactly, where α, β and u are linear in θ and ρ. One sweep maps a box of ρ to another.
If a box holds its own image, every θ has a solution with ρ in that box.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Bools, Floats, Ints
from solver_core.network.feeder import L, P, Q, U
from solver_core.network.flow import Flow, current_slopes
from solver_core.network.sensitivity import Disturbances, LinearResponse, remainder_gradient
from solver_core.uncertainty.regions import Regions, WholeSet

_WIDENING = 0.02
_MOST_WIDENINGS = 100
# Entries in one quantity's response: 8 MB, which keeps the whole proof under 100 MB.
_BATCH_ENTRIES = 1_000_000
# Memory grows with the square of a feeder's size, and time with its cube.
LARGEST_FEEDER = 3_000

# The middle and the radius of a box of states: (4, nodes, cases) each.
Box = tuple[Floats, Floats]


@dataclass(frozen=True)
class Quadratic:
    """constant + slope·d + d·curvature·d, for d = θ − centre: (cases,), (cases, buses) and (cases, buses, buses)."""

    constant: Floats
    slope: Floats
    curvature: Floats


def enclosures(
    flow: Flow, disturbances: Disturbances, errors: WholeSet | Regions
) -> Iterator[tuple[slice, "Enclosure"]]:
    """The enclosures around the cases of `flow`, which lie at the centre of `errors`, a batch of cases at a time.

    There are none for a feeder above the largest size.
    """
    size, cases = flow.state.shape[1:]
    if size > LARGEST_FEEDER or not cases:
        return
    response = LinearResponse(flow.feeder, flow.state)
    batch = max(1, _BATCH_ENTRIES // (size * max(len(disturbances.nodes), 1)))
    for start in range(0, cases, batch):
        part = slice(start, min(start + batch, cases))
        yield part, Enclosure(flow.take(part), response.to(disturbances, part), errors.take(part))


class Enclosure:
    """The box for each case of `flow`. Only the cases where `exists` is true mean anything."""

    def __init__(self, flow: Flow, response: Floats, errors: WholeSet | Regions) -> None:
        """`response` is (4, nodes, cases, buses), and is overwritten."""
        self._flow, self._feeder = flow, flow.feeder
        feeder, state, size = flow.feeder, flow.state, flow.feeder.size
        self._readings, self._slopes = flow.readings(), current_slopes(feeder, state)
        meters = feeder.meters.matrix @ response.reshape(4 * size, -1)
        self._meters = meters.reshape(len(meters), *response.shape[2:])
        # α = ΔP − (P/u)·Δu and β = ΔQ − (Q/u)·Δu, with the sending end's u.
        self._power_per_u = state[: Q + 1] / feeder.tree.at_parents(state[U], feeder.source_u)
        sending_move = feeder.tree.at_parents(response[U], 0.0, out=response[L])
        for power in (P, Q):
            response[power] -= np.multiply(self._power_per_u[power, ..., None], sending_move, out=response[U])
        self._swings = response[: Q + 1].reshape(2 * size, *response.shape[2:])
        self._meter_span = [side.T for side in errors.span(self._meters.transpose(1, 0, 2))]
        self._swing_span = [side.T.reshape(2, size, -1) for side in errors.span(self._swings.transpose(1, 0, 2))]
        # The first meters read u, each in its own bus's units.
        self._lowest_linear_u = state[U] * (1 + self._meter_span[0][:size] / self._readings[:size])
        self._box, self.exists = self._self_mapping_box(~flow.collapsed)

    def meter_bounds(self) -> tuple[Floats, Floats]:
        """The lowest and highest of each reading: (meters, cases) each."""
        meters, (middle, radius), (low, high) = self._feeder.meters, self._box, self._meter_span
        readings, spread = meters.read(self._flow.state + middle), meters.spread(radius)
        return readings + low - spread, readings + high + spread

    def upper_quadratic(self, meters: Ints, weights: Floats) -> Quadratic:
        """A convex function of θ that lies above weight·reading, for one meter of each case.

        It keeps the remainders' dependence on θ, where `meter_bounds` gives each its own worst case.
        """
        cases = np.arange(len(meters))
        harm = np.maximum(weights * remainder_gradient(self._flow, meters), 0) / self._lowest_sending_u(self._box)[0]
        linear, rest = _largest(*self._swing_span), _largest(*self._swing_rest(self._box))
        scaled = (self._swings * np.tile(np.sqrt(harm), (2, 1))[..., None]).transpose(1, 0, 2)
        return Quadratic(
            constant=weights * self._readings[meters, cases] + (harm * rest * (2 * linear + rest)).sum(axis=(0, 1)),
            slope=weights[:, None] * self._meters[meters, cases],
            curvature=scaled.transpose(0, 2, 1) @ scaled,
        )

    def lower_plane(self, meters: Ints, weights: Floats) -> tuple[Floats, Floats]:
        """A plane that lies below weight·reading: its value at the centre (cases,), and its slope (cases, buses)."""
        cases = np.arange(len(meters))
        relief = np.minimum(weights * remainder_gradient(self._flow, meters), 0) * self._remainder(self._box)[0]
        return weights * self._readings[meters, cases] + relief.sum(axis=0), weights[:, None] * self._meters[
            meters, cases
        ]

    def _self_mapping_box(self, hopeful: Bools) -> tuple[Box, Bools]:
        """Sweep from ρ = 0 with a little widening, until each case's box holds its own image."""
        middle, radius = np.zeros((2, *self._flow.state.shape))
        exists = np.zeros_like(hopeful)
        for _ in range(_MOST_WIDENINGS):
            (new_middle, new_radius), positive = self._image((middle, radius))
            hopeful = hopeful & positive
            exists = hopeful & (np.abs(new_middle - middle) + new_radius <= radius).all(axis=(0, 1))
            if (exists == hopeful).all():
                break
            middle = np.where(exists, middle, new_middle) * hopeful
            radius = np.where(exists, radius, new_radius + _WIDENING * (new_radius + np.abs(new_middle))) * hopeful
        # A solution in a box is its own image, so it lies in the box's image too. That undoes the widening.
        box = new_middle * exists, new_radius * exists
        for _ in range(2):
            (middle, radius), _ = self._image(box)
            box = middle * exists, radius * exists
        return box, exists

    def _image(self, box: Box) -> tuple[Box, Bools]:
        """One sweep of ρ in interval arithmetic, and whether every voltage in the box is positive."""
        (middle, radius), (by_p, by_q, by_u), tree = box, self._slopes, self._feeder.tree
        remainder, positive = self._remainder(box)
        middle_l = by_p * middle[P] + by_q * middle[Q] - by_u * tree.at_parents(middle[U], 0.0) + remainder / 2
        radius_l = (
            abs(by_p) * radius[P] + abs(by_q) * radius[Q] + by_u * tree.at_parents(radius[U], 0.0) + remainder / 2
        )
        r, x, g, b = self._feeder.r, self._feeder.x, self._feeder.g, self._feeder.b
        middle = self._carry(middle_l, middle[U], r, x, g, -b)
        middle[U] *= -1
        return (middle, self._carry(radius_l, radius[U], abs(r), abs(x), abs(g), abs(b))), positive

    def _carry(self, current: Floats, u: Floats, r: Floats, x: Floats, g: Floats, b: Floats) -> Floats:
        """(32)-(34) with no demand, and with the voltage's drop in place of u.

        With every coefficient positive, so is each net coefficient of the result, which then bounds a radius.
        """
        tree = self._feeder.tree
        p, q = tree.subtree_sums(r * current + g * u), tree.subtree_sums(x * current + b * u)
        return np.array([p, q, current, tree.path_sums(2 * (r * p + x * q) - (r**2 + x**2) * current)])

    def _remainder(self, box: Box) -> tuple[Floats, Bools]:
        """The largest e of each branch, for any θ and any ρ in the box."""
        (low, high), (lower, higher) = self._swing_span, self._swing_rest(box)
        sending_u, positive = self._lowest_sending_u(box)
        return (_largest(low + lower, high + higher) ** 2).sum(axis=0) / sending_u, positive

    def _swing_rest(self, box: Box) -> tuple[Floats, Floats]:
        """The least and greatest that ρ adds to α and β: (2, nodes, cases) each."""
        (middle, radius), tree = box, self._feeder.tree
        centre = middle[: Q + 1] - self._power_per_u * tree.at_parents(middle[U], 0.0)
        spread = radius[: Q + 1] + abs(self._power_per_u) * tree.at_parents(radius[U], 0.0)
        return centre - spread, centre + spread

    def _lowest_sending_u(self, box: Box) -> tuple[Floats, Bools]:
        """Where u may reach 0 there is no enclosure, and 1 stands in for it."""
        u = self._lowest_linear_u + box[0][U] - box[1][U]
        return self._feeder.tree.at_parents(np.where(u > 0, u, 1.0), self._feeder.source_u), (u > 0).all(axis=0)


def _largest(low: Floats, high: Floats) -> Floats:
    return np.maximum(-low, high)


def budget_curve(bound: Quadratic, most: int) -> Floats:
    """The quadratic's largest value over the vertices with at most k buses in error: (most + 1, cases).

    Bus i adds no more than its |slope|, its own curvature, and its k − 1 largest |curvatures| with other buses. Each
    bus also lends a part of its |slope| to each partner. That changes no vertex's sum, but it makes every bus choose
    the partners that the worst vertex has, which removes most of the slack.
    """
    buses = np.arange(bound.slope.shape[1])
    crossed, lent = np.abs(bound.curvature), np.abs(bound.slope) / (2 * max(most - 1, 1))
    gain = np.abs(bound.slope) + crossed[:, buses, buses]
    crossed += lent[:, None]
    crossed[:, buses, buses] = 0
    crossed.sort(axis=2)
    curve = np.tile(bound.constant, (most + 1, 1))
    for count in range(1, most + 1):
        curve[count] += np.partition(gain, -count, axis=1)[:, -count:].sum(axis=1)
        gain += crossed[..., -count] - lent
    return curve
