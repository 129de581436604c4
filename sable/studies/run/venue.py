"""Choose between this process and a cluster."""

import contextlib
from typing import Any

from sable.errors import InputError
from sable.grid.network import Network
from sable.solver import Solver, engine_of
from sable.solving.options import Options, checked
from sable.studies.run.runner import Job, Runner, local_runner

_OF_THE_DEVICE = {"device", "linear_solver"}


class Venue:
    """Where a study is solved: in this process, or on a client's workers."""

    def __init__(self, net: Network, options: dict[str, Any], client: Any) -> None:
        for name in options.keys() - set(Options._fields):
            known = ", ".join(Options._fields)
            raise InputError(f"{name} is not an option; the solver's are {known}")
        if client is None or options.get("device", "cpu") == "cpu":
            self.solver, elsewhere = Solver(net, **options), {}
        else:  # the machine that drives a cluster need not have its workers' device
            elsewhere = {name: options[name] for name in options.keys() & _OF_THE_DEVICE}
            self.solver = Solver(net, **{n: v for n, v in options.items() if n not in elsewhere})
        self.options = checked(net, engine_of(self.solver).options._replace(**elsewhere))
        self._client = client
        engine_of(self.solver).expect_batches()

    def runner(
        self, job: Job, n_chunks: int, chunk_size: int
    ) -> contextlib.AbstractContextManager[Runner]:
        if self._client is None:
            return local_runner(job, self.solver, n_chunks, chunk_size)
        from sable.studies.run.cluster import cluster_runner

        return cluster_runner(job, self.solver.net, self.options, self._client)
