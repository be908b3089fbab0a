"""The parts of the cost."""

from app.report.blocks import Listing, Plot, Section
from app.report.levers import has_levers
from app.report.words import money, number
from solver_core import Job
from solver_core.schema.result import Cost


def cost_parts(job: Job) -> dict[str, str]:
    """The label of each field of `Cost` that this job can incur."""
    terminals = [terminal for device in job.devices for terminal in device.terminals]
    parts = (
        ("network_losses", "Network losses", True),
        ("device_losses", "Device losses", job.devices),
        ("arbitrage", "Arbitrage", job.devices and job.options.arbitrage),
        ("curtailment", "Curtailment", any(entry.curtailment for entry in job.forecast.generation)),
        ("flexibility", "Flexibility", job.flexibility),
        ("starts", "Converter starts", any(terminal.start_cost for terminal in terminals)),
        ("wear", "Battery wear", any(device.storage and device.storage.wear_per_mwh for device in job.devices)),
    )
    return {field: label for field, label, applies in parts if applies}


def cost_sections(job: Job, cost: Cost | None) -> list[Section]:
    """None where the network's losses are the whole cost."""
    parts = cost_parts(job)
    if cost is None or len(parts) == 1:
        return []
    rows = [[label, number(getattr(cost, field))] for field, label in parts.items()]
    rows.append(["Total", number(cost.total)])
    comparison, note = _comparison(job, cost)
    listing = Listing(["On the forecast", job.prices.currency], rows + comparison, total_row=len(parts))
    blocks: list[Plot | Listing | str] = [listing, note] if note else [listing]
    if cost.security:
        blocks.append(
            f"Of the total, {money(cost.security, job.prices.currency)} comes of keeping charge and room for faults, "
            "to within the gap."
        )
    if min(cost.network_losses, cost.device_losses) < 0:
        blocks.append("Losses earn money while the price is negative.")
    return [Section("costs", "Costs", blocks)]


def _comparison(job: Job, cost: Cost) -> tuple[list[list[str]], str]:
    """The rows under the total, and a note on them."""
    if cost.device_value is not None and job.devices:
        rows = [["Cheapest safe schedule with no device", number(cost.total + cost.device_value)]]
        doubt = money(cost.device_value_tolerance, job.prices.currency)
        note = f"Both schedules are solved to a gap, so the value may be off by about {doubt}."
        return [*rows, ["Value of the devices", number(cost.device_value)]], note if cost.device_value_tolerance else ""
    idle = "voltage collapse" if cost.without_devices is None else number(cost.without_devices)
    if has_levers(job):
        note = "“Nothing done” is no device, cap or flexibility, whether or not that keeps the limits."
        return [["Network losses with nothing done", idle]], note
    is_unsafe = cost.device_value_reason == "unsafe_without_devices"
    return [["With no device (not safe)" if is_unsafe else "With no device", idle]], ""
