"""A bound on one phasor's size over the whole set. docs/proof.md, "The phasor's bound", gives the argument."""

from collections.abc import Callable

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats, Ints
from solver_core.network.flow import Flow
from solver_core.network.grid import LOSSES
from solver_core.network.nodal.circuit import as_x
from solver_core.proof.nodal.changes import Changes
from solver_core.proof.nodal.discs import Discs, above_own_image
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.error_set import ErrorSet

_GRADIENT_TOLERANCE = 1e-10
_ROUNDING = 1e-11
_MOST_DIRECTIONS = 40
# More directions are tried until they could take off only this share of the size, or this share of what the goal needs.
_FINEST, _HOPELESS = 1e-8, 0.02
# A new direction keeps this share of its sector from either side.
_INSIDE = 0.02


def bound_about(
    errors: ErrorSet, discs: Discs, centre: Flow, point: Errors, aims: Complexes, weights: Floats, goal: Floats
) -> tuple[Floats, Errors]:
    """On weight·|y|², for y = Σ `aims`·x, and the point at which it is reached. Any solved `centre` gives one.

    With a negative weight it rests on |y| ≥ Re y, so `aims` should turn the worst case's phasor onto the real axis.
    """
    circuit, x, count = discs.circuit, as_x(centre.state), len(discs.radius_kv)
    (real, has_real), (imaginary, has_imaginary) = (
        circuit.adjoint(x, turn * aims, _GRADIENT_TOLERANCE) for turn in (1, -1j)
    )
    # A remainder e adds Re(real·e) + j·Re(imaginary·e), which is no larger than this times |e|.
    per_remainder = (np.abs(real + 1j * imaginary) + np.abs(real - 1j * imaginary))[:count] / 2
    u = circuit.voltages @ x
    per_size, is_charged = _charges(discs, x, u, per_remainder)
    real, imaginary = (np.vstack([each[:count] / u.conj(), each[count:].real]) for each in (real, imaginary))
    changes = Changes(errors, centre, point, circuit.ports.slopes(np.sign(weights) * real[:count]))
    slopes = (real + 1j * imaginary) / 2, (real.conj() + 1j * imaginary.conj()) / 2
    parts = [(family, family.moves(*slopes), family.charges(per_size)) for family in changes.families]
    y = np.einsum("ic,ic->c", aims, x)

    def gains(angle: Floats) -> list[Floats]:
        return [moves.real * np.cos(angle) + moves.imag * np.sin(angle) + charges for _, moves, charges in parts]

    def support(angle: Floats) -> Floats:
        """The most that Re(y·exp(−j·angle)) can be."""
        most = sum(family.most(gain) for family, gain in zip(changes.families, gains(angle), strict=True))
        return (y * np.exp(-1j * angle)).real + most + _ROUNDING * np.abs(y)

    angle, is_upper = np.full(len(y), np.pi), weights > 0
    size = np.maximum(-support(angle), 0)
    if is_upper.any():
        enough = np.where(is_upper, np.sqrt(np.maximum(goal / weights, 0)), np.inf)
        largest, furthest = _largest_size(support, enough)
        size, angle = np.where(is_upper, largest, size), np.where(is_upper, furthest, angle)
    is_sound = discs.exists & ~centre.collapsed & has_real & has_imaginary & is_charged & np.isfinite(size)
    return np.where(is_sound, weights * np.square(size), np.inf), changes.best(gains(angle))


def aimed_rows(centre: Flow, discs: Discs, meters: Ints) -> Complexes:
    """Each meter's row, turned so that its phasor at the centre is real. The losses have none, and get no bound."""
    rows = discs.circuit.rows(meters)
    turn = np.exp(-1j * np.angle(np.einsum("ic,ic->c", rows, as_x(centre.state))))
    return rows * np.where(meters == LOSSES, np.nan, turn)


def _charges(discs: Discs, x: Complexes, u: Complexes, per_remainder: Floats) -> tuple[Floats, Bools]:
    """γ for which Σ per_remainder·|e| ≤ γ·(each port's |Δs|, and then each source's |Δ|), and where it was found.

    With r the furthest that a disc lies from u, and `low` its least size:

        |e| ≤ (|Δs| + |i|·|Δu|)·r/(|u|·low)   and   |Δi| ≤ (|Δs| + |i|·|Δu|)/low.
    """
    count, sizes = len(u), discs.circuit.voltage_sizes
    low_kv, current_a = np.abs(discs.middle_kv) - discs.radius_kv, np.abs(x[:count])
    direct = per_remainder * (discs.radius_kv + np.abs(u - discs.middle_kv)) / (np.abs(u) * low_kv)
    with np.errstate(all="ignore"):
        per_kv, found = above_own_image(
            lambda y: current_a * (direct + sizes[:, :count].T @ y / low_kv), current_a * direct
        )
        through = sizes.T @ np.where(found, per_kv, 0.0)
    return np.vstack([direct + through[:count] / low_kv, through[count:]]), found


def _largest_size(support: Callable[[Floats], Floats], enough: Floats) -> tuple[Floats, Floats]:
    """The size of the furthest corner of a polygon round a convex set, and the direction in which the set is widest.

    Between two directions a and b with supports h and k, a point at the angle φ has a size of at most both
    h/cos(φ − a) and k/cos(b − φ). The sector that allows most is cut where those meet, again and again.
    """
    cases = np.arange(len(enough))
    angles = np.pi / 2 * np.arange(-2, 2)[:, None] + 0.0 * cases
    supports = np.maximum([support(angle) for angle in angles], 0)
    while True:
        width, following = np.diff(angles, axis=0, append=angles[:1] + 2 * np.pi), np.roll(supports, -1, axis=0)
        across = (following - supports * np.cos(width)) / np.maximum(np.sin(width), 1e-300)
        sizes = np.minimum(np.hypot(supports, across), np.minimum(supports, following) / np.cos(width).clip(1e-12))
        worst, widest = sizes.argmax(axis=0), supports.max(axis=0)
        largest = np.maximum(sizes[worst, cases], widest)
        is_open = (largest > enough) & (largest - widest > np.maximum(_FINEST * widest, _HOPELESS * (widest - enough)))
        if not is_open.any() or len(angles) == _MOST_DIRECTIONS:
            return largest, angles[supports.argmax(axis=0), cases]
        at = worst, cases
        angle = angles[at] + np.clip(
            np.arctan2(across[at], supports[at]), _INSIDE * width[at], (1 - _INSIDE) * width[at]
        )
        order = np.argsort(angles := np.vstack([angles, angle]), axis=0)
        angles = np.take_along_axis(angles, order, axis=0)
        supports = np.take_along_axis(np.vstack([supports, np.maximum(support(angle), 0)]), order, axis=0)
