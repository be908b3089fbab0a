"""The network as its ports see it, with its power flow and that flow's adjoint.

x holds each port's drawn current i, in A, and then each source's voltage, in pu. The ports' voltages are u = M·x, in
kV, and the only equation that is not linear is i = conj(s/u). A *state* is x's real and imaginary parts.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats, Ints
from solver_core.network.grid import LOSSES, MOST_SWEEPS, SWEEPS_TOGETHER
from solver_core.network.nodal.ports import Ports

# Below this share of its voltage at no load, a port has collapsed, and more sweeps would only wander.
_COLLAPSED = 0.2


@dataclass(frozen=True)
class Circuit:
    """`voltages` is M. Each meter but the last reads |`phasors`·x|², and the losses are xᴴ·`losses`·x."""

    ports: Ports
    voltages: Complexes
    phasors: Complexes
    losses: Complexes

    @cached_property
    def voltage_sizes(self) -> Floats:
        return np.abs(self.voltages)

    @cached_property
    def phasor_sizes(self) -> Floats:
        return np.abs(self.phasors)

    def sweep(
        self, power_kva: Complexes, source_pu: Floats, start_a: Complexes | None, tolerance: float, most: int
    ) -> tuple[Complexes, Bools]:
        """The currents, and which cases converged. The tolerance is on each port's voltage."""
        count, voltages = len(self.ports), self._matrices(power_kva.dtype)[0]
        unloaded = voltages[:, count:] @ source_pu.astype(power_kva.dtype)
        # Many buses have power on one phase alone.
        live = np.flatnonzero(power_kva.any(axis=1))
        u = unloaded[live] if start_a is None else unloaded[live] + voltages[live, :count] @ start_a
        drops, power, unloaded = voltages[np.ix_(live, live)], power_kva[live], unloaded[live]
        unloaded_kv, u = np.abs(unloaded), np.broadcast_to(u, power.shape)
        with np.errstate(all="ignore"):
            for _ in range(SWEEPS_TOGETHER):
                u, before = unloaded + drops @ np.conj(power / u), u
                if not (moving := (np.abs(u - before) > tolerance * unloaded_kv).any(axis=0)).any():
                    break
            sound = (np.abs(u) > _COLLAPSED * unloaded_kv).all(axis=0) & np.isfinite(u).all(axis=0)
            current_a = np.zeros_like(power_kva)
            current_a[live] = np.conj(power / u)
        solved, slow = sound & ~moving, np.flatnonzero(sound & moving)
        if len(slow) and most > SWEEPS_TOGETHER:
            rest = (power_kva[:, slow], source_pu[:, slow], current_a[:, slow], tolerance, most - SWEEPS_TOGETHER)
            current_a[:, slow], solved[slow] = self.sweep(*rest)
        return current_a, solved

    def read(self, x: Complexes, meters: Ints | None = None) -> Floats:
        phasors = self._matrices(x.dtype)[1]
        rows = phasors if meters is None else phasors.take(meters, axis=0, mode="wrap" if len(phasors) else "raise")
        live = np.flatnonzero(x.any(axis=1))
        # Copying the columns pays only for many cases.
        found = rows[:, live] @ x[live] if x.shape[1] > 30 and len(live) < 0.7 * len(x) else rows @ x
        readings = np.empty((len(rows) + (meters is None), x.shape[1]), dtype=x.real.dtype)
        readings[: len(rows)] = np.square(found.real) + np.square(found.imag)
        of_losses = [LOSSES] if meters is None else np.flatnonzero(meters == LOSSES)
        if len(of_losses):
            readings[of_losses] = self.loss_kw(x)
        return readings

    def loss_kw(self, x: Complexes) -> Floats:
        # The sources' columns hold the losses at no load, whose rounding in single precision would swamp the rest.
        x = x.astype(complex, copy=False)
        return np.einsum("ic,ic->c", x.conj(), self.losses @ x).real

    def rows(self, meters: Ints) -> Complexes:
        """Each case's own row of `phasors`, as a column: (x, cases). The losses have none."""
        return self.phasors[meters].T * (meters != LOSSES)

    def adjoint(self, x: Complexes, direct: Complexes, tolerance: float) -> tuple[Complexes, Bools]:
        """λ for which Re(direct·Δx) = Re(λ·b), where b is conj(Δs/u) and any remainder, and then each source's Δ.

        Δi = b + d·conj(M·Δx) with d = −i/conj(u), so λ = direct + Mᵀ·conj(λ·d). With it come the cases that converged.
        """
        count, live = len(self.ports), np.flatnonzero(x[: len(self.ports)].any(axis=1))
        rows = self.voltages[live]
        feedback, within = -x[live] / np.conj(rows @ x), np.ascontiguousarray(rows[:, live].T)
        found = own = direct[live]
        for _ in range(MOST_SWEEPS):
            found, before = own + within @ np.conj(found * feedback), found
            if (converged := _squares(found - before) <= tolerance**2 * _squares(found)).all():
                break
        whole = direct + rows.T @ np.conj(found * feedback)
        return whole, converged & np.isfinite(whole[:count]).all(axis=0)

    def _matrices(self, precision: np.dtype) -> tuple[Complexes, Complexes]:
        return self._single if precision == np.complex64 else (self.voltages, self.phasors)

    @cached_property
    def _single(self) -> tuple[Complexes, Complexes]:
        return self.voltages.astype(np.complex64), self.phasors.astype(np.complex64)


def as_x(state: Floats) -> Complexes:
    x = np.empty(state.shape[1:], dtype=np.result_type(state.dtype, np.complex64))
    x.real, x.imag = state
    return x


def _squares(values: Complexes) -> Floats:
    return np.einsum("ic,ic->c", values.real, values.real) + np.einsum("ic,ic->c", values.imag, values.imag)
