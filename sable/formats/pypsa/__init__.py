"""Read PyPSA networks from their tables alone, without importing PyPSA."""

from sable.formats.pypsa.components import is_network
from sable.formats.pypsa.network import read_network

__all__ = ["is_network", "read_network"]
