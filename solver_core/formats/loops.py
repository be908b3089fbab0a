"""The elements of a network that share their flow with another path."""

from solver_core.schema.topology import Topology


def in_loops(topology: Topology) -> list[str]:
    """Their ids. A path between two sources is a loop too."""
    paths = [*topology.loops, *(path for _, _, path in topology.paths_between_sources)]
    return list(dict.fromkeys(element for path in paths for element in path))
