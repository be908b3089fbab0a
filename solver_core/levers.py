"""What a schedule may buy besides the devices' work: flexibility, and caps on generators."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Floats, by_step
from solver_core.schema.job import Job
from solver_core.schema.schedule import CapSchedule, FlexibilitySchedule
from solver_core.uncertainty.demand import Demand
from solver_core.uncertainty.entries import forecast_powers


@dataclass(frozen=True)
class Offers:
    """`into_network` (offers, 1) is 1 for less demand and −1 for more. The rest are (offers, steps), and `price` is
    in currency per kW held for one step."""

    ids: tuple[str, ...]
    buses: tuple[str, ...]
    into_network: Floats
    max_kw: Floats
    price: Floats

    def __len__(self) -> int:
        return len(self.ids)

    def cost(self, kw: Floats) -> float:
        return float((self.price * kw).sum())

    def schedules(self, kw: Floats) -> list[FlexibilitySchedule]:
        rows = zip(self.ids, self.buses, (kw + 0.0).tolist(), self.into_network[:, 0], strict=True)
        return [
            FlexibilitySchedule(id=name, bus=bus, kw=bought, direction="less_demand" if sign > 0 else "more_demand")
            for name, bus, bought, sign in rows
        ]


@dataclass(frozen=True)
class Curtailables:
    """The generators that may be capped, shaped like Offers. `highest_kw` is each one's most in the set."""

    ids: tuple[str, ...]
    buses: tuple[str, ...]
    forecast_kw: Floats
    highest_kw: Floats
    price: Floats

    def __len__(self) -> int:
        return len(self.ids)

    def curtailed_kw(self, cap_kw: Floats) -> Floats:
        """On the forecast."""
        return np.maximum(self.forecast_kw - cap_kw, 0)

    def forecast_cost(self, cap_kw: Floats) -> float:
        return float((self.price * self.curtailed_kw(cap_kw)).sum())

    def worst_cost(self, cap_kw: Floats) -> float:
        return float((self.price * np.maximum(self.highest_kw - cap_kw, 0)).sum())

    def schedules(self, cap_kw: Floats) -> list[CapSchedule]:
        caps = [[cap if cap < np.inf else None for cap in row] for row in (cap_kw + 0.0).tolist()]
        rows = zip(self.ids, self.buses, caps, self.curtailed_kw(cap_kw).tolist(), strict=True)
        return [CapSchedule(id=name, bus=bus, cap_kw=cap, curtailed_kw=lost) for name, bus, cap, lost in rows]


def build_offers(job: Job, step_hours: float) -> Offers:
    offers, steps = job.flexibility, len(job.prices.per_mwh)
    return Offers(
        ids=tuple(offer.id for offer in offers),
        buses=tuple(offer.bus for offer in offers),
        into_network=np.array([1.0 if offer.direction == "less_demand" else -1.0 for offer in offers]).reshape(-1, 1),
        max_kw=by_step([offer.max_kw for offer in offers], steps),
        price=by_step([offer.price_per_mwh for offer in offers], steps) * step_hours / 1e3,
    )


def build_curtailables(job: Job, demand: Demand, step_hours: float) -> Curtailables:
    """In a step where a generator draws power, there is nothing to cap."""
    generators, steps = [entry for entry in job.forecast.generation if entry.curtailment], len(job.prices.per_mwh)
    forecast_kw, caps = forecast_powers(job, generators)[0], demand.entries.cap
    highest_kw = np.zeros_like(forecast_kw)
    highest_kw[caps[caps >= 0]] = demand.highest_kw[caps >= 0]
    prices = [entry.curtailment.price_per_mwh for entry in generators if entry.curtailment]
    return Curtailables(
        ids=tuple(str(entry.id) for entry in generators),
        buses=tuple(entry.bus for entry in generators),
        forecast_kw=forecast_kw,
        highest_kw=highest_kw * (forecast_kw > 0),
        price=by_step(prices, steps) * step_hours / 1e3,
    )
