"""Studies of any size: streamed in fixed memory, on this machine or on a Dask cluster.

The files here are the driver, which starts in `run.py`. Each folder is a kind of study, with the
study itself in its `__init__.py`, but for `shared`, which serves more than one.
"""

from sable.scenarios.files import ScenarioFile
from sable.scenarios.template import write_template
from sable.store.reading import read_results
from sable.studies.contingency import n1
from sable.studies.contingency.report import N1Report
from sable.studies.loading_margins import margins, pv_curve
from sable.studies.loading_margins.capacity import hosting_capacity, transfer_capability
from sable.studies.loading_margins.hosting_report import HostingReport
from sable.studies.loading_margins.report import MarginReport, PvCurve
from sable.studies.optima import opf
from sable.studies.optima.report import OpfReport
from sable.studies.power_flows import solve
from sable.studies.power_flows.summary import Summary
from sable.studies.sources import Samples

__all__ = [
    "HostingReport",
    "MarginReport",
    "N1Report",
    "OpfReport",
    "PvCurve",
    "Samples",
    "ScenarioFile",
    "Summary",
    "hosting_capacity",
    "margins",
    "n1",
    "opf",
    "pv_curve",
    "read_results",
    "solve",
    "transfer_capability",
    "write_template",
]
