"""A disc round each port's voltage that provably holds a power flow. docs/proof.md, "The discs", gives the argument."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Batch, Bools, Complexes, Floats, Ints
from solver_core.network.flow import Flow
from solver_core.network.nodal.circuit import Circuit, as_x
from solver_core.network.nodal.grid import circuit_of
from solver_core.network.slopes import Gradient

# Each trial lies this share beyond its last image, so that one soon holds its own.
_WIDENING = 2e-3
_MOST_WIDENINGS = 200


@dataclass(frozen=True)
class Discs(Batch):
    """Each port's voltage lies within `radius_kv` of `middle_kv`, that of a solved flow, wherever it `exists`.

    Then each entry of x is within `moved` of that flow's. Of a current's move, `rest_a` bounds the part that is not
    conj(Δs/middle), and `remainder_a` the part that is not linear in Δs and Δu.
    """

    circuit: Circuit
    middle_kv: Complexes
    radius_kv: Floats
    moved: Floats
    rest_a: Floats
    remainder_a: Floats
    exists: Bools

    def remainder_range(self, centre: Flow, slopes: Gradient, meters: Ints, weights: Floats) -> Floats:
        """w·|y|² = its tangent + Re(Σ λ·e) + w·|Δy|², for any meter but the losses."""
        through_currents = (np.abs(slopes.per_remainder) * self.remainder_a).sum(axis=0)
        square = weights * np.square((self.circuit.phasor_sizes[meters].T * self.moved).sum(axis=0))
        # The tangent is in a source's squared voltage, whose change is 2·e·Δe + Δe².
        sources = slopes.per_held_u * np.square(self.moved[len(self.radius_kv) :])
        least = np.minimum(square, 0) - through_currents - np.maximum(sources, 0).sum(axis=0)
        return np.array([least, np.maximum(square, 0) + through_currents - np.minimum(sources, 0).sum(axis=0)])


def find_discs(centre: Flow, moved: Floats, span_kv: Floats) -> Discs:
    """Each port's kVA, and then each source's pu, is within `moved` of the centre's. What they and conj(Δs/middle) do
    to each port's voltage is at most `span_kv`. A radius r will do if

        span + |M|·rest(r) ≤ r,   with rest(r) = (|s| + |Δs|)·r / (|middle|·(|middle| − r)).
    """
    circuit, x = circuit_of(centre.grid), as_x(centre.state)
    count, middle_kv = len(circuit.ports), circuit.voltages @ x
    size_kv, impedances = np.abs(middle_kv), circuit.voltage_sizes[:, :count]
    power_kva, moved_kva = size_kv * np.abs(x[:count]), moved[:count]

    def per_kva(radius_kv: Floats) -> Floats:
        return np.where(radius_kv < size_kv, radius_kv / (size_kv * (size_kv - radius_kv)), np.inf)

    with np.errstate(all="ignore"):
        radius_kv, exists = above_own_image(
            lambda r: span_kv + impedances @ ((power_kva + moved_kva) * per_kva(r)), span_kv
        )
        exists &= ~centre.collapsed & (radius_kv < size_kv).all(axis=0)
        radius_kv = np.where(exists, radius_kv, 0.0)
        rest_a = (power_kva + moved_kva) * per_kva(radius_kv)
        remainder_a = (moved_kva + power_kva * radius_kv / size_kv) * per_kva(radius_kv)
        moved_x = np.vstack([moved_kva / size_kv + rest_a, moved[count:]])
    return Discs(circuit, middle_kv, radius_kv, np.where(exists, moved_x, 0.0), rest_a, remainder_a, exists)


def above_own_image(image: Callable[[Floats], Floats], start: Floats) -> tuple[Floats, Bools]:
    """For a map that rises with its argument: a y (rows, cases) with image(y) ≤ y, and the cases that have one."""
    trial = start
    for _ in range(_MOST_WIDENINGS):
        found = image(trial)
        is_finite = np.isfinite(found).all(axis=0)
        holds = is_finite & (found <= trial).all(axis=0)
        if (holds == is_finite).all():
            break
        trial = np.where(holds, trial, (1 + _WIDENING) * found)
    return trial, np.asarray(holds)
