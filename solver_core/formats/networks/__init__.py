"""Networks, from other programs' files and from tables."""

from solver_core.formats.networks.reading import import_network

__all__ = ["import_network"]
