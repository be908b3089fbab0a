"""From a job's network to the kind of grid that suits it."""

from collections.abc import Iterable

from solver_core.network.grid import Connection, Grid
from solver_core.network.nodal.assembly import build_nodal_grid
from solver_core.network.radial.assembly import build_radial_grid
from solver_core.schema.network import Network
from solver_core.schema.topology import is_plain, trace


def build_grid(network: Network, steps: int, connections: Iterable[Connection]) -> Grid:
    """The network must have passed validation. Power will be drawn or given at these connections alone."""
    topology = trace(network)
    if is_plain(network, topology):
        return build_radial_grid(network, topology, steps)
    return build_nodal_grid(network, topology.energised, steps, connections)
