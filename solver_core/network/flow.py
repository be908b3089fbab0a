"""The exact DistFlow equations (32)-(36), solved by backward-forward sweeps for many cases at once."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Bools, Floats
from solver_core.network.feeder import Feeder, L, P, Q, U

EXACT = 1e-13
# A sweep's error shrinks more slowly the nearer the voltage is to collapse. After this many, it counts as collapsed.
_MOST_SWEEPS = 600
# Cases that need more than this go on by themselves.
SWEEPS_TOGETHER = 20
_COLLAPSE_BISECTIONS = 7


@dataclass(frozen=True)
class Flow:
    """Power flows at the net demands `p_kw` and `q_kvar`, each (nodes, cases).

    `reach` (cases,) is 1 where the flow has a solution. Elsewhere the voltage collapses, and `state` (4, nodes, cases)
    is the solution at that share of the demand, near the largest that the feeder can carry.
    """

    feeder: Feeder
    p_kw: Floats
    q_kvar: Floats
    state: Floats
    reach: Floats

    @property
    def collapsed(self) -> Bools:
        return self.reach < 1

    def readings(self) -> Floats:
        """(meters, cases)."""
        return self.feeder.meters.read(self.state)

    def take(self, cases: np.ndarray | slice) -> "Flow":
        """Some of the cases."""
        return Flow(self.feeder, self.p_kw[:, cases], self.q_kvar[:, cases], self.state[..., cases], self.reach[cases])


def solve_flow(
    feeder: Feeder, p_kw: Floats, q_kvar: Floats, start: Floats | None = None, tolerance: float = EXACT
) -> Flow:
    """`start` is a nearby state. `tolerance` bounds the last sweep's relative change in the series losses."""
    state, solved = sweep(feeder, p_kw, q_kvar, start, tolerance)
    reach = np.ones(len(solved))
    if not solved.all():
        failed = np.flatnonzero(~solved)
        state[..., failed], reach[failed] = _furthest_solvable(feeder, p_kw[:, failed], q_kvar[:, failed], tolerance)
    return Flow(feeder, p_kw, q_kvar, state, reach)


def sweep(
    feeder: Feeder, p_kw: Floats, q_kvar: Floats, start: Floats | None, tolerance: float, most: int = _MOST_SWEEPS
) -> tuple[Floats, Bools]:
    """The states, in the demands' precision, and which cases converged. The state of any other case means nothing."""
    tree, has_shunts, precision = feeder.tree, feeder.has_shunts, p_kw.dtype
    r, x, g, b = (part.astype(precision, copy=False) for part in (feeder.r, feeder.x, feeder.g, feeder.b))
    twice_r, twice_x, z_squared = 2 * r, 2 * x, r**2 + x**2
    z = np.sqrt(z_squared[:, 0])
    # Everything below works in these arrays: for a large batch, a fresh one costs more than the arithmetic in it.
    state, (work, term) = np.empty((4, *p_kw.shape), precision), np.empty((2, *p_kw.shape), precision)
    p, q, current, u = state
    current[:], u[:] = (0.0, feeder.source_u) if start is None else (start[L], start[U])
    with np.errstate(all="ignore"):
        for _ in range(SWEEPS_TOGETHER):
            for flow, demand, series, shunt in ((p, p_kw, r, g), (q, q_kvar, x, -b)):
                drawn = np.multiply(series, current, out=flow if tree.sums_in_place else work)
                drawn += demand
                if has_shunts:
                    drawn += np.multiply(shunt, u, out=term)
                tree.subtree_sums(drawn, out=flow)
            rise = np.multiply(z_squared, current, out=u if tree.sums_in_place else work)
            rise -= np.multiply(twice_r, p, out=term)
            rise -= np.multiply(twice_x, q, out=term)
            rise[0] += feeder.source_u
            tree.path_sums(rise, out=u)
            np.square(p, out=work)
            work += np.square(q, out=term)
            work /= tree.at_parents(u, feeder.source_u, out=term)
            change = z @ np.abs(np.subtract(work, current, out=term), out=term)
            current, work = work, current
            if not (moving := change > tolerance * np.abs(z @ current)).any():
                break
        state[L] = current
        sound = (u.min(axis=0) > 0) & np.isfinite(change)
    solved, slow = sound & ~moving, np.flatnonzero(sound & moving)
    if len(slow) and most > SWEEPS_TOGETHER:
        rest = (p_kw[:, slow], q_kvar[:, slow], state[..., slow], tolerance, most - SWEEPS_TOGETHER)
        state[..., slow], solved[slow] = sweep(feeder, *rest)
    return state, solved


def _furthest_solvable(feeder: Feeder, p_kw: Floats, q_kvar: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Scale each case's demand down until it has a solution, then bisect towards the collapse."""
    cases = p_kw.shape[1]
    state = np.zeros((4, feeder.size, cases))
    state[U] = feeder.source_u
    low, high, bisections = np.zeros(cases), np.ones(cases), np.zeros(cases)
    # The bound on the rounds matters only where shunts alone leave the feeder with no solution.
    for _ in range(80):
        if not len(open_cases := np.flatnonzero(bisections < _COLLAPSE_BISECTIONS)):
            break
        share = (low + high)[open_cases] / 2
        trial, solved = sweep(feeder, share * p_kw[:, open_cases], share * q_kvar[:, open_cases], None, tolerance, 200)
        state[..., open_cases[solved]] = trial[..., solved]
        low[open_cases[solved]], high[open_cases[~solved]] = share[solved], share[~solved]
        bisections += low > 0
    return state, low


def current_slopes(feeder: Feeder, state: Floats) -> tuple[Floats, Floats, Floats]:
    """The derivatives of (36), L = (P² + Q²)/u, by P, by Q and by the sending end's −u."""
    sending_u = feeder.tree.at_parents(state[U], feeder.source_u)
    return 2 * state[P] / sending_u, 2 * state[Q] / sending_u, state[L] / sending_u
