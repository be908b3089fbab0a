"""The parts of the cost."""

from app.report.blocks import Listing, Plot, Section
from app.report.levers import has_levers
from app.report.words import number
from solver_core import Job
from solver_core.schema.result import Cost


def cost_parts(job: Job) -> dict[str, str]:
    """The label of each field of `Cost` that this job can incur."""
    terminals = [terminal for device in job.devices for terminal in device.terminals]
    parts = (
        ("network_losses", "Network losses", True),
        ("device_losses", "Device losses", job.devices),
        ("arbitrage", "Arbitrage", job.devices),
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
    idle = "voltage collapse" if cost.without_devices is None else number(cost.without_devices)
    rows.append(["Network losses with nothing done" if has_levers(job) else "With no device", idle])
    headers = ["On the forecast", job.prices.currency]
    blocks: list[Plot | Listing | str] = [Listing(headers, rows, total_row=len(parts))]
    if has_levers(job):
        blocks.append("“Nothing done” is no device, cap or flexibility, whether or not that keeps the limits.")
    if min(cost.network_losses, cost.device_losses) < 0:
        blocks.append("Losses earn money while the price is negative.")
    return [Section("costs", "Costs", blocks)]
