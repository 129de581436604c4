"""A whole study outside the package: in how many scenarios each bus sags below a voltage."""

import os
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from sable.options import manifest_entries, option
from sable.studies.options import split_options
from sable.studies.run import Study, run
from sable.studies.sources import open_source


class SagOptions(NamedTuple):
    below: Annotated[float, option("the voltage under which a bus sags", parse=float)] = 0.95


class Sags(NamedTuple):
    counts: dict[int, int]
    processes: set[int]
    """Those that computed the parts, which only the tests care about."""


@dataclass
class SagStudy(Study):
    own: SagOptions

    name = "sags"

    def settings(self, options):
        return {"options": manifest_entries(options) | manifest_entries(self.own)}

    def compute(self, solver, task):
        vm = solver.solve(**task.inputs(solver.net)).vm
        return {"counts": (vm < self.own.below).sum(axis=0), "by": np.array([os.getpid()])}, {}

    def merge(self, total, part):
        if total is None:
            return part
        return {
            "counts": total["counts"] + part["counts"],
            "by": np.append(total["by"], part["by"]),
        }

    def report(self, total, run):
        counts = zip(run.solver.net.bus_ids.tolist(), total["counts"].tolist(), strict=True)
        return Sags(dict(counts), set(total["by"].tolist()))


def sags(net, scenarios, **options):
    own, running, solving = split_options(options, SagOptions)
    executor, store = running.executor(net, solving), running.store(net)
    with open_source(net, scenarios, running.progress) as source:
        return run(SagStudy(own), source, store, executor)
