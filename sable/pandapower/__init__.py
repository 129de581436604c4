"""Scenarios and results under a pandapower net's own indices, in its units."""

from sable.pandapower.files import to_json
from sable.pandapower.inputs import rows, scenarios
from sable.pandapower.outputs import result_table, results

__all__ = ["result_table", "results", "rows", "scenarios", "to_json"]
