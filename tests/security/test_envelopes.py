"""Envelopes, against the nodal model at every vertex of the set and every corner of the batteries' ranges."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

from solver_core import InvalidJobError, parse_job, solve
from tests.engine.physics import NodalModel
from tests.security.days import assert_hardware, evening_job


def traded(peaks_kw):
    job = evening_job(peaks_kw, correction=None, uncertainty={"budget": 1, "deviation": 0.1})
    storage = {"power_kw": 400, "capacity_kwh": 800, "soc_initial_kwh": 400, "reserve_kwh": 50}
    job["devices"].append({"id": "store", "terminals": [{"bus": "a1", "rating_kva": 450}], "storage": storage})
    job["options"]["envelopes"] = True
    return job


def mixed(envelope, share):
    ends = zip(envelope.at_min.terminals, envelope.at_max.terminals, strict=True)
    return SimpleNamespace(
        terminals=[
            SimpleNamespace(
                bus=low.bus,
                **{
                    name: (1 - share) * np.array(getattr(low, name)) + share * np.array(getattr(high, name))
                    for name in ("p_kw", "q_kvar")
                },
            )
            for low, high in ends
        ]
    )


@pytest.mark.parametrize("peaks_kw", [(1650, 1650), (1900, 1700), (-1800, 300)])
def test_every_mix_is_safe_and_an_end_short_of_its_rating_is_at_a_limit(peaks_kw):
    result, model = solve(job := traded(peaks_kw)), NodalModel(job)
    stores = [device.storage for device in result.devices]
    envelopes, short = [store.envelope for store in stores], 0
    for step in range(8):
        excess = {
            shares: model.worst(step, [mixed(*pair) for pair in zip(envelopes, shares, strict=True)])[1]
            for shares in product((0, 0.5, 1), repeat=2)
        }
        assert max(excess.values()) <= 1.1e-7
        for (index, envelope), (end, name) in product(enumerate(envelopes), enumerate(("min_kw", "max_kw"))):
            if (2 * end - 1) * getattr(envelope, name)[step] < 0.97 * model.job.devices[index].storage.power_kw:
                short += 1
                assert max(value for shares, value in excess.items() if shares[index] == end) > -0.01
        for name in ("at_min", "at_max"):
            assert_hardware(model.job, in_step([getattr(each, name) for each in envelopes], step), step)
    assert short and all(each.proved for each in envelopes)
    for store, envelope in zip(stores, envelopes, strict=True):
        least_kw, most_kw, low_kwh, high_kwh = map(
            np.array, (envelope.min_kw, envelope.max_kw, envelope.soc_min_kwh, envelope.soc_max_kwh)
        )
        assert ((least_kw <= store.p_kw) & (store.p_kw <= most_kw) & (least_kw < most_kw - 50)).all()
        assert ((low_kwh - 1e-3 <= store.soc_kwh) & (store.soc_kwh <= high_kwh + 1e-3)).all()
        assert (low_kwh[:-1] - least_kw >= low_kwh[1:] - 1e-6).all() and (
            high_kwh[:-1] - most_kw <= high_kwh[1:] + 1e-6
        ).all()
        assert (low_kwh[1:] >= np.array(store.reserve_kwh) - 1e-3).all()


def in_step(devices, step):
    def now(part):
        return SimpleNamespace(**{name: value[step] for name, value in part if isinstance(value, list)})

    return SimpleNamespace(
        devices=[
            SimpleNamespace(terminals=list(map(now, each.terminals)), storage=now(each.storage)) for each in devices
        ]
    )


def test_two_batteries_behind_one_limit_share_it_by_their_ratings():
    job = traded((1500, 1650))
    job["devices"][0] = job["devices"][1] | {"id": "twin", "terminals": [{"bus": "a2", "rating_kva": 450}]}
    for device in job["devices"]:
        device["storage"] = device["storage"] | {"wear_per_mwh": 500}
    one, other = (device.storage.envelope.min_kw[6] for device in solve(job).devices)
    assert -300 < one < -50 and abs(one - other) <= 105


def test_envelopes_need_a_battery():
    job = traded((1000, 1000))
    with pytest.raises(InvalidJobError, match=r"options\.envelopes: needs a device with storage"):
        parse_job(job | {"devices": []})
