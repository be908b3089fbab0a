"""The devices as arrays, their exact loss formulas, and a schedule for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats, Ints, by_step, in_steps
from solver_core.schema.device import ConverterLoss, Device
from solver_core.schema.schedule import DeviceSchedule, DeviceSetpoints, StorageSchedule, TerminalSchedule

_NEWTON_STEPS = 12
_SAME_KWH = 1e-4


@dataclass(frozen=True)
class Converters:
    """`device` (converters,) indexes the job's devices. The rest are (converters, 1), to broadcast over steps."""

    device: Ints
    rating_kva: Floats
    c0: Floats
    c1: Floats
    c2: Floats

    def __len__(self) -> int:
        return len(self.device)

    def loss_kw(self, on: Bools | Floats, power_kva: Floats | Complexes) -> Floats:
        """The binary-polynomial model (1)."""
        share = np.abs(power_kva) / self.rating_kva
        return self.rating_kva * (self.c0 * on + self.c1 * share + self.c2 * share**2)

    def loss_slope(self, power_kva: Floats | Complexes) -> Complexes:
        """Its derivative by P, plus j times that by Q; 0 at no power."""
        per_kva = self.c1 / np.maximum(np.abs(power_kva), 1e-9 * self.rating_kva) + 2 * self.c2 / self.rating_kva
        return np.multiply(per_kva, power_kva, dtype=complex)


@dataclass(frozen=True)
class Batteries:
    """Shaped like Converters. A charge that the job leaves open is NaN.

    `reserve_kwh` and `ceiling_kwh` (batteries, steps) are the least and the most charge at the end of each step, beside
    the battery's own limits. `wear` is in currency per kW that leaves the cells for one step. A final charge that
    `may_move_final` is only a wish while `final_is_free`, and if it is NaN too, any will do.
    """

    device: Ints
    power_kw: Floats
    aux: Floats
    c2: Floats
    soc_min_kwh: Floats
    soc_max_kwh: Floats
    soc_initial_kwh: Floats
    soc_final_kwh: Floats
    reserve_kwh: Floats
    ceiling_kwh: Floats
    wear: Floats
    may_move_final: Bools
    final_is_free: Bools

    def __len__(self) -> int:
        return len(self.device)

    def loss_kw(self, cell_kw: Floats) -> Floats:
        """The battery's model (2)."""
        return self.power_kw * self.aux + self.c2 * cell_kw**2 / self.power_kw

    @property
    def idle_share(self) -> Floats:
        """The cell power, per unit, with the DC-DC converter off: the cells then feed their own losses."""
        return 2 * self.aux / (1 + np.sqrt(1 - 4 * self.c2 * self.aux))

    @property
    def starts_outside_kwh(self) -> Floats:
        """`outside_kwh` at the start; 0 where the optimiser chooses the charge."""
        return np.nan_to_num(self.outside_kwh(self.soc_initial_kwh))

    @property
    def ends_where_it_returns(self) -> Bools:
        """Where a battery starts outside its limits and is to end on the nearer one, which may be out of reach."""
        nearest_kwh = np.clip(self.soc_initial_kwh, self.soc_min_kwh, self.soc_max_kwh)
        return (self.starts_outside_kwh != 0) & (nearest_kwh == self.soc_final_kwh)

    @property
    def corridor_kwh(self) -> Floats:
        """The least and the most charge after each step: (2, batteries, steps)."""
        return np.array(
            [np.maximum(self.soc_min_kwh, self.reserve_kwh), np.minimum(self.soc_max_kwh, self.ceiling_kwh)]
        )

    def soc_bounds_kwh(self) -> Floats:
        """The least and the most charge at the start and after each step: (2, batteries, steps + 1)."""
        bounds_kwh = np.concatenate([[self.soc_min_kwh, self.soc_max_kwh], self.corridor_kwh], axis=2)
        final_kwh = np.where(self.final_is_free, np.nan, self.soc_final_kwh)
        for at, given_kwh in ((0, self.soc_initial_kwh[:, 0]), (-1, final_kwh[:, 0])):
            bounds_kwh[..., at] = np.where(np.isnan(given_kwh), bounds_kwh[..., at], given_kwh)
        return bounds_kwh

    def outside_kwh(self, soc_kwh: Floats) -> Floats:
        """How far each charge lies above (positive) or below (negative) its limits."""
        return soc_kwh - np.clip(soc_kwh, self.soc_min_kwh, self.soc_max_kwh)


@dataclass(frozen=True)
class Dispatch:
    """A schedule's decisions.

    `on` and `power_kva` (P + jQ into the network) are (terminals, steps). `dcdc_on` and `cell_kw` (positive
    discharging) are (batteries, steps), and `soc_kwh` is (batteries, steps + 1). `flexibility_kw` is (offers, steps),
    and `cap_kw` (generators that may be capped, steps), infinite where there is no cap.
    """

    on: Bools
    power_kva: Complexes
    dcdc_on: Bools
    cell_kw: Floats
    soc_kwh: Floats
    flexibility_kw: Floats
    cap_kw: Floats

    @property
    def pattern(self) -> Bools:
        """Every converter's state, in the order of `Fleet.converters`."""
        return np.vstack([self.on, self.dcdc_on])

    def in_steps(self, steps: Ints) -> "Dispatch":
        """Some of its steps, with the charge at the start of each and at the end of the last."""
        parts = {name: part.take(steps, axis=1) for name, part in vars(self).items()}
        return Dispatch(**parts | {"soc_kwh": self.soc_kwh.take(np.append(steps, steps[-1:] + 1), axis=1)})

    def with_steps(self, steps: Ints, other: "Dispatch") -> "Dispatch":
        """With the set-points of `other`, which has these steps alone, in their place. The charges stay."""
        parts = {name: part.copy() for name, part in vars(self).items() if name != "soc_kwh"}
        for name, part in parts.items():
            part[:, steps] = getattr(other, name)
        return replace(self, **parts)


@dataclass(frozen=True)
class DeviceLosses:
    """In kW: `terminals` is (terminals, steps); `dcdc` and `batteries` are (batteries, steps)."""

    terminals: Floats
    dcdc: Floats
    batteries: Floats

    def total_kw(self) -> Floats:
        """(steps,)."""
        return self.terminals.sum(axis=0) + self.dcdc.sum(axis=0) + self.batteries.sum(axis=0)


@dataclass(frozen=True)
class Fleet:
    """Every device of a job. Battery i sits behind DC-DC converter i.

    A terminal with `per_phase` counts as three, its *legs*, each with a third of its rating and of its start cost.
    `leader` is the first leg of each terminal's own, which are energised together.

    For each terminal, `start_cost` and `initially_on` have one column, and `available` one for each step.
    """

    ids: tuple[str, ...]
    terminal_buses: tuple[str, ...]
    leader: Ints
    terminals: Converters
    dcdc: Converters
    batteries: Batteries
    start_cost: Floats
    initially_on: Bools
    available: Bools

    @property
    def converters(self) -> Converters:
        """The terminals, and then the DC-DC converters."""
        pairs = zip(vars(self.terminals).values(), vars(self.dcdc).values(), strict=True)
        return Converters(*(np.concatenate(pair) for pair in pairs))

    @property
    def is_leader(self) -> Bools:
        return self.leader == np.arange(len(self.leader))

    def together(self, chosen: Bools) -> Bools:
        """Of rows for the terminals, or for all converters: with every leg of a terminal that has one chosen."""
        leader = np.append(self.leader, np.arange(len(self.leader), len(chosen)))
        any_leg = np.zeros_like(chosen)
        np.logical_or.at(any_leg, leader, chosen)
        return any_leg[leader]

    def in_steps(self, steps: Ints) -> "Fleet":
        batteries = in_steps(self.batteries, steps, "reserve_kwh", "ceiling_kwh")
        return replace(in_steps(self, steps, "available"), batteries=batteries)

    @cached_property
    def idle_cell_kw(self) -> Floats:
        return self.batteries.idle_share * self.batteries.power_kw

    @cached_property
    def cell_range_kw(self) -> Floats:
        """The least and the most that the cells' rating and the DC-DC converter's allow: (2, batteries, 1)."""
        through_kw = np.array([-self.dcdc.rating_kva, self.dcdc.rating_kva])
        return np.clip(self._cell_kw(through_kw), -self.batteries.power_kw, self.batteries.power_kw)

    def cell_kw_for(self, link_kw: Floats) -> Floats:
        """The cells' power that gives each DC link this much through an energised DC-DC converter."""
        dcdc = self.dcdc
        gross = link_kw / dcdc.rating_kva + dcdc.c0
        linear = 1 - np.sign(gross) * dcdc.c1
        return self._cell_kw(
            dcdc.rating_kva * 2 * gross / (linear + np.sqrt(np.maximum(linear**2 - 4 * dcdc.c2 * gross, 0)))
        )

    def at_rest(self) -> Dispatch:
        """Every converter off, with no lever. Its charges are 0."""
        off, steps = np.zeros_like(self.available), self.available.shape[1]
        cell_kw, none = np.tile(self.idle_cell_kw, steps), np.zeros((0, steps))
        soc_kwh = np.zeros((len(cell_kw), steps + 1))
        return Dispatch(off, off * 0j, np.zeros(cell_kw.shape, dtype=bool), cell_kw, soc_kwh, none, none)

    def _cell_kw(self, dcdc_kw: Floats) -> Floats:
        """The inverse of (46). Beyond what the cells can give, it is above their rating."""
        gross = dcdc_kw / self.batteries.power_kw + self.batteries.aux
        return self.batteries.power_kw * 2 * gross / (1 + np.sqrt(np.maximum(1 - 4 * self.batteries.c2 * gross, 0)))

    def start_costs(self, dispatch: Dispatch) -> float:
        before = np.hstack([self.initially_on, dispatch.on[:, :-1]])
        return float((self.start_cost * (dispatch.on & ~before)).sum())

    def wear_costs(self, dispatch: Dispatch) -> float:
        return float((self.batteries.wear * np.maximum(dispatch.cell_kw, 0)).sum())

    def dcdc_kw(self, dispatch: Dispatch) -> Floats:
        """The power that each DC-DC converter takes from its battery, (46)."""
        return dispatch.cell_kw - self.batteries.loss_kw(dispatch.cell_kw)

    def losses(self, dispatch: Dispatch) -> DeviceLosses:
        """Each part's loss, from its formula."""
        return DeviceLosses(
            self.terminals.loss_kw(dispatch.on, dispatch.power_kva),
            self.dcdc.loss_kw(dispatch.dcdc_on, self.dcdc_kw(dispatch)),
            self.batteries.loss_kw(dispatch.cell_kw),
        )

    def link_imbalance_kw(self, dispatch: Dispatch) -> Floats:
        """What each DC link gives out beyond what it takes in, (47): (devices, steps)."""
        losses = self.losses(dispatch)
        imbalance = np.zeros((len(self.ids), dispatch.on.shape[1]))
        np.add.at(imbalance, self.terminals.device, dispatch.power_kva.real + losses.terminals)
        np.add.at(imbalance, self.dcdc.device, losses.dcdc - self.dcdc_kw(dispatch))
        return imbalance

    def balanced(self, dispatch: Dispatch) -> Dispatch:
        """The schedule with each DC link balanced exactly, by the terminal that has most of its rating to spare.

        Its reactive power gives way if it must.
        """
        terminals, steps = self.terminals, np.arange(dispatch.on.shape[1])
        spare_kva = np.where(dispatch.on, terminals.rating_kva - np.abs(dispatch.power_kva.real), -np.inf)
        spare_kva = np.minimum(spare_kva, terminals.rating_kva - np.abs(dispatch.power_kva) + spare_kva / 100)
        takes_up = np.zeros_like(dispatch.on)
        for device in range(len(self.ids)):
            own = np.flatnonzero(terminals.device == device)
            takes_up[own[spare_kva[own].argmax(axis=0)], steps] = True
        for _ in range(_NEWTON_STEPS):
            imbalance_kw = self.link_imbalance_kw(dispatch)[terminals.device] * (takes_up & dispatch.on)
            if not (np.abs(imbalance_kw) > 1e-12 * terminals.rating_kva).any():
                break
            p_kw = dispatch.power_kva.real - imbalance_kw / (1 + terminals.loss_slope(dispatch.power_kva).real)
            room_kvar = np.sqrt(np.maximum(terminals.rating_kva**2 - p_kw**2, 0))
            dispatch = replace(dispatch, power_kva=p_kw + 1j * np.clip(dispatch.power_kva.imag, -room_kvar, room_kvar))
        return dispatch

    def setpoints(self, dispatch: Dispatch) -> list[DeviceSetpoints]:
        """The dispatch with no losses and no charge."""
        return [DeviceSetpoints.model_validate(device.model_dump()) for device in self.schedules(dispatch)]

    def schedules(self, dispatch: Dispatch) -> list[DeviceSchedule]:
        """The dispatch as a result shows it."""
        losses, (floor_kwh, ceiling_kwh) = self.losses(dispatch), self.batteries.corridor_kwh
        # A battery that starts outside its limits keeps only what it has, until it is back.
        floor_kwh, ceiling_kwh = np.where(
            self.batteries.starts_outside_kwh != 0,
            [np.minimum(floor_kwh, dispatch.soc_kwh[:, 1:]), np.maximum(ceiling_kwh, dispatch.soc_kwh[:, 1:])],
            [floor_kwh, ceiling_kwh],
        )
        devices = [DeviceSchedule(id=name, terminals=[], storage=None) for name in self.ids]
        for index in np.flatnonzero(self.is_leader).tolist():
            legs = np.flatnonzero(self.leader == index)
            power_kva = dispatch.power_kva[legs]
            terminal = TerminalSchedule(
                bus=self.terminal_buses[index],
                on=dispatch.on[index].tolist(),
                p_kw=_listed(power_kva.real.sum(axis=0)),
                q_kvar=_listed(power_kva.imag.sum(axis=0)),
                loss_kw=_listed(losses.terminals[legs].sum(axis=0)),
                phase_p_kw=list(map(_listed, power_kva.real)) if len(legs) > 1 else None,
                phase_q_kvar=list(map(_listed, power_kva.imag)) if len(legs) > 1 else None,
            )
            devices[self.terminals.device[index]].terminals.append(terminal)
        for index, device in enumerate(self.batteries.device):
            devices[device].storage = StorageSchedule(
                dcdc_on=dispatch.dcdc_on[index].tolist(),
                p_kw=_listed(dispatch.cell_kw[index]),
                dcdc_loss_kw=_listed(losses.dcdc[index]),
                battery_loss_kw=_listed(losses.batteries[index]),
                soc_kwh=_listed(dispatch.soc_kwh[index]),
                reserve_kwh=_listed(floor_kwh[index]),
                ceiling_kwh=_listed(ceiling_kwh[index]),
            )
        return devices


def build_fleet(devices: Sequence[Device], steps: int, step_hours: float) -> Fleet:
    whole = [(index, terminal) for index, device in enumerate(devices) for terminal in device.terminals]
    counts = np.array([3 if terminal.per_phase else 1 for _, terminal in whole], dtype=np.intp)
    terminals, legs = [whole[at] for at in np.repeat(np.arange(len(whole)), counts)], np.repeat(counts, counts).tolist()
    stores = [(index, device.storage) for index, device in enumerate(devices) if device.storage]
    reserve_kwh = by_step([store.reserve_kwh for _, store in stores], steps)
    batteries = Batteries(
        device=np.array([index for index, _ in stores], dtype=np.intp),
        power_kw=_column([store.power_kw for _, store in stores]),
        aux=_column([store.battery_loss.aux for _, store in stores]),
        c2=_column([store.battery_loss.c2 for _, store in stores]),
        soc_min_kwh=_column([store.soc_min_kwh for _, store in stores]),
        soc_max_kwh=_column([store.ceiling_kwh for _, store in stores]),
        soc_initial_kwh=_column([store.soc_initial_kwh for _, store in stores]),
        soc_final_kwh=np.maximum(_column([store.soc_final_kwh for _, store in stores]), reserve_kwh[:, -1:]),
        reserve_kwh=reserve_kwh,
        ceiling_kwh=np.full_like(reserve_kwh, np.inf),
        wear=_column([store.wear_per_mwh for _, store in stores]) * step_hours / 1e3,
        may_move_final=by_step(
            [store.soc_final_nearest and store.soc_final_kwh is not None for _, store in stores], 1, bool
        ),
        final_is_free=np.zeros((len(stores), 1), dtype=bool),
    )
    # Nobody can type the charge at which a resting battery ends, and to miss it by a hair would take a start.
    rested_kwh = batteries.soc_initial_kwh - steps * step_hours * batteries.idle_share * batteries.power_kw
    rests = (np.abs(batteries.soc_final_kwh - rested_kwh) < _SAME_KWH) & (
        rested_kwh >= batteries.corridor_kwh[0, :, -1:]
    )
    batteries = replace(batteries, soc_final_kwh=np.where(rests, rested_kwh, batteries.soc_final_kwh))
    return Fleet(
        ids=tuple(device.id for device in devices),
        terminal_buses=tuple(terminal.bus for _, terminal in terminals),
        leader=np.repeat(counts.cumsum() - counts, counts),
        terminals=_converters(
            [(index, each.rating_kva / count, each.loss) for (index, each), count in zip(terminals, legs, strict=True)]
        ),
        dcdc=_converters([(index, store.dcdc_rating_kw or store.power_kw, store.dcdc_loss) for index, store in stores]),
        batteries=batteries,
        start_cost=_column([terminal.start_cost for _, terminal in terminals]) / _column(legs),
        initially_on=by_step([terminal.initially_on for _, terminal in terminals], 1, bool),
        available=by_step([terminal.available for _, terminal in terminals], steps, bool),
    )


def _converters(parts: Sequence[tuple[int, float, ConverterLoss]]) -> Converters:
    return Converters(
        device=np.array([device for device, _, _ in parts], dtype=np.intp),
        rating_kva=_column([rating for _, rating, _ in parts]),
        c0=_column([loss.c0 for _, _, loss in parts]),
        c1=_column([loss.c1 for _, _, loss in parts]),
        c2=_column([loss.c2 for _, _, loss in parts]),
    )


def _column(values: Sequence[float | None]) -> Floats:
    return np.array(values, dtype=float).reshape(-1, 1)


def _listed(values: Floats) -> list[float]:
    """Adding zero turns −0.0 into 0.0."""
    return list((values + 0.0).tolist())
