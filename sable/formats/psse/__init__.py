"""PSS/E power-flow data: RAW files of versions 29 to 36, and RAWX."""

from sable.formats.psse.network import read_raw, read_rawx

__all__ = ["read_raw", "read_rawx"]
