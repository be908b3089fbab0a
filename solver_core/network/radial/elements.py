"""Lines and transformers as pi models, in per unit of 1 kVA and of each node's base voltage."""

import math
from typing import NamedTuple

import numpy as np

from solver_core.arrays import Floats
from solver_core.schema.network import Branch, Transformer
from solver_core.schema.topology import Link


class PiModel(NamedTuple):
    """One element. Each pair is (at the end nearer the source, at the far end). A limit may vary by step.

    `inlet` is the place in each pair of its `from_bus` or `hv_bus`.
    """

    id: str
    inlet: int
    impedance: complex
    shunts: tuple[complex, complex]
    max_current_a: tuple[float | Floats, float | Floats]


def base_ohms(base_kv: float) -> float:
    return 1e3 * base_kv**2


def base_amperes(base_kv: float) -> float:
    return 1 / (math.sqrt(3) * base_kv)


def voltage_ratio(link: Link) -> float:
    """The far end's voltage over the near end's, at no load."""
    if isinstance(link.element, Branch):
        return 1.0
    hv_kv, lv_kv = _tapped_kv(link.element)
    return hv_kv / lv_kv if link.reversed else lv_kv / hv_kv


def pi_model(link: Link, near_base_kv: float, far_base_kv: float) -> PiModel:
    """The element between two nodes. Where their bases differ from its own ratio, its shunts take up the rest."""
    element = link.element
    if isinstance(element, Branch):
        impedance_ohm = element.impedance_ohm
        shunt_s = complex(element.g_us, element.b_us) / 2e6
        limits_a = (_series(element.max_current_a or math.inf),) * 2
    else:
        impedance_ohm, shunt_s = transformer_pi(element, _tapped_kv(element)[link.reversed])
        rated_kva = element.rating_kva * _series(element.max_loading_percent) / 100
        hv_a, lv_a = (rated_kva * base_amperes(kv) for kv in (element.vn_hv_kv, element.vn_lv_kv))
        limits_a = (lv_a, hv_a) if link.reversed else (hv_a, lv_a)
    impedance, shunt = impedance_ohm / base_ohms(near_base_kv), shunt_s * base_ohms(near_base_kv)
    mismatch = far_base_kv / (near_base_kv * voltage_ratio(link))
    if math.isclose(mismatch, 1.0, rel_tol=1e-12):
        return PiModel(element.id, int(link.reversed), impedance, (shunt, shunt), limits_a)
    near = shunt + (1 - mismatch) / impedance
    far = mismatch**2 * shunt + mismatch * (mismatch - 1) / impedance
    return PiModel(element.id, int(link.reversed), impedance / mismatch, (near, far), limits_a)


def _series(values: float | list[float]) -> float | Floats:
    return np.array(values) if isinstance(values, list) else values


def _tapped_kv(transformer: Transformer) -> tuple[float, float]:
    if transformer.tap_side == "hv":
        return transformer.vn_hv_kv * transformer.tap_ratio, transformer.vn_lv_kv
    return transformer.vn_hv_kv, transformer.vn_lv_kv * transformer.tap_ratio


def transformer_pi(transformer: Transformer, winding_kv: float) -> tuple[complex, complex]:
    """The T model's equivalent series impedance (Ω) and each shunt (S), referred to one winding."""
    vk, vkr = (transformer.vk_percent or 0) / 100, (transformer.vkr_percent or 0) / 100
    leakage = complex(vkr, math.sqrt(vk**2 - vkr**2))
    iron = transformer.no_load_loss_kw / transformer.rating_kva
    magnetising = complex(iron, -math.sqrt(max((transformer.no_load_current_percent / 100) ** 2 - iron**2, 0.0)))
    star_to_delta = 1 + leakage * magnetising / 4
    rated_ohms = base_ohms(winding_kv) / transformer.rating_kva
    return leakage * star_to_delta * rated_ohms, magnetising / (2 * star_to_delta) / rated_ohms
