"""Where the form's device may stand. An open point is known by its buses, which outlast a change of the files."""

import json
from collections.abc import Sequence

from solver_core.formats.networks.draft import CandidateSite

FROM_FILES, OTHER_BUSES, NO_DEVICE = "files", "other", "none"


def site_value(site: CandidateSite) -> str:
    return json.dumps(sorted(site.buses))


def site_choices(files_have_devices: bool, sites: Sequence[CandidateSite]) -> dict[str, str]:
    """The text of each value of the menu. The first is the default."""
    choices = {FROM_FILES: "The devices in the files, with their own ratings"} if files_have_devices else {}
    for number, site in enumerate(sites, start=1):
        choices.setdefault(site_value(site), f"{number}: {site.element}, between {' and '.join(site.buses)}")
    return choices | {OTHER_BUSES: "Other buses", NO_DEVICE: "No device: check the network alone"}
