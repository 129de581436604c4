"""Studies of any size: streamed in fixed memory, on this machine or on a Dask cluster."""

from sable.io.results.reading import read_results
from sable.io.scenarios.files import ScenarioFile
from sable.io.scenarios.template import write_template
from sable.studies.contingency import n1
from sable.studies.reports.n1 import N1Report
from sable.studies.reports.summary import Summary
from sable.studies.run.sources import Samples
from sable.studies.streaming import solve

__all__ = [
    "N1Report",
    "Samples",
    "ScenarioFile",
    "Summary",
    "n1",
    "read_results",
    "solve",
    "write_template",
]
