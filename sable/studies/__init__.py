"""Studies of any size: streamed in fixed memory, on this machine or on a Dask cluster."""

from sable.scenarios.files import ScenarioFile
from sable.scenarios.template import write_template
from sable.store.reading import read_results
from sable.studies.capacity import hosting_capacity, margins, pv_curve, transfer_capability
from sable.studies.contingency import n1
from sable.studies.reports.margins import MarginReport, PvCurve
from sable.studies.reports.n1 import N1Report
from sable.studies.reports.summary import Summary
from sable.studies.run.sources import Samples
from sable.studies.streaming import solve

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
