# FORWARD
# ruff: noqa: F401
from sable.backends import tile_width, vector_bits
