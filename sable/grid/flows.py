# FORWARD
# ruff: noqa: F401
from sable.branches import (
    FLOWS,
    FlowPoint,
    FlowTables,
    admittances,
    branch_flows,
    end_voltages,
    flows_and_loading,
    squared_loadings,
)
from sable.grid.circuit import flow_tables
