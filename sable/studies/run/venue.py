"""Choose between this process and a cluster."""

import contextlib
from typing import Any

from sable.errors import InputError
from sable.grid.network import Network
from sable.solver import Solver
from sable.solving.options import Options, checked
from sable.studies.run.runner import Job, Runner, local_runner

STARTS = ("auto", "flat", "case", "dc")


class Venue:
    """Where a study is solved: in this process, or on a client's workers."""

    def __init__(self, net: Network, options: dict[str, Any], client: Any) -> None:
        for name in options.keys() - set(Options._fields):
            known = ", ".join(Options._fields)
            raise InputError(f"{name} is not an option; the solver's are {known}")
        # The machine that drives a cluster need not have its workers' device.
        self.solver = Solver(net, **(options if client is None else options | {"device": "cpu"}))
        device = options.get("device", "cpu")
        self.options = checked(net, self.solver._engine.options._replace(device=device))
        self._client = client

    def runner(
        self, job: Job, count: int, chunk_size: int
    ) -> contextlib.AbstractContextManager[Runner]:
        if self._client is None:
            return local_runner(job, self.solver, count, chunk_size)
        from sable.studies.run.cluster import cluster_runner

        return cluster_runner(job, self.solver.net, self.options, self._client)
