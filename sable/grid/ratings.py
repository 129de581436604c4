# FORWARD
# ruff: noqa: F401
from sable.grid.tables import RATINGS, lower_end
