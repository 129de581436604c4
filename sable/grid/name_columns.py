# FORWARD
# ruff: noqa: F401
from sable.grid.equipment import SOURCE_RULES
from sable.grid.names import Columns, branch_bus_ids, generator_bus_ids, names_of
from sable.grid.names import source_places as pandapower_places

# Use net.rules.generator_tables.
GENERATOR_TABLES = SOURCE_RULES["pandapower"].generator_tables
