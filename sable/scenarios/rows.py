# FORWARD
# ruff: noqa: F401
from sable.scenarios.cells import cell_text as label_text
from sable.scenarios.table import Block
