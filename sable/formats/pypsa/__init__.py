"""Read PyPSA networks from their tables alone, without importing PyPSA."""

from sable.formats.pypsa.network import read_network

__all__ = ["read_network"]
