"""Studies of any size: streamed in fixed memory, on this machine or on a Dask cluster."""

from sable.scenarios.files import ScenarioFile
from sable.scenarios.template import write_template
from sable.store.reading import read_results
from sable.studies.capacity import hosting_capacity, transfer_capability
from sable.studies.contingency import n1
from sable.studies.loading_margins import margins, pv_curve
from sable.studies.margin_report import MarginReport, PvCurve
from sable.studies.n1_report import N1Report
from sable.studies.power_flows import solve
from sable.studies.sources import Samples
from sable.studies.summary import Summary

__all__ = [
    "MarginReport",
    "N1Report",
    "PvCurve",
    "Samples",
    "ScenarioFile",
    "Summary",
    "hosting_capacity",
    "margins",
    "n1",
    "pv_curve",
    "read_results",
    "solve",
    "transfer_capability",
    "write_template",
]
