# FORWARD
# ruff: noqa: F401
from sable.grid.labels import LabelledArray, Origin, origin_of, row_labels, traced, with_origin
