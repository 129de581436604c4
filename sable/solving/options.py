"""A solver's options, checked."""

import re
from typing import Any, Literal, NamedTuple

import numpy as np

from sable.arguments import one_of, real_number, whole_number
from sable.arrays import Floats
from sable.backends.cpu.threads import default_threads
from sable.backends.seam import LinearSolver, Method, Precision
from sable.errors import CaseWarning, InputError, some_of, warn
from sable.grid.network import Network
from sable.grid.regulators import Regulators
from sable.solving.slack import slack_weights


class Options(NamedTuple):
    """`Solver`'s keyword arguments, so `Solver(net, **options._asdict())` builds its twin."""

    device: str = "cpu"
    precision: Precision = "mixed"
    tol: float = 1e-8
    max_iter: int = 20
    threads: int | None = None
    q_limits: bool | Literal["reversible"] = False
    distributed_slack: Floats | None = None
    linear_solver: LinearSolver = "auto"
    controls: bool = False
    p_limits: bool = False

    @property
    def method(self) -> Method:
        return Method(self.precision, self.tol, self.max_iter)

    @property
    def thread_count(self) -> int:
        return self.threads or default_threads().number


def checked(net: Any, given: Options) -> Options:
    if not isinstance(net, Network):
        raise InputError(f"net must come from sable.load, but is a {type(net).__name__}")
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(given.device)):
        raise InputError(f'device must be "cpu", "cuda" or "cuda:N", not {given.device!r}')
    precisions: tuple[Precision, ...] = ("mixed", "double")
    q_limits: tuple[bool | Literal["reversible"], ...] = (False, True, "reversible")
    linear_solvers: tuple[LinearSolver, ...] = ("auto", "blocks", "cudss")
    return Options(
        device=str(given.device),
        precision=one_of("precision", given.precision, precisions),
        tol=real_number("tol", given.tol, least=1e-300),
        max_iter=whole_number("max_iter", given.max_iter, least=0),
        threads=None if given.threads is None else whole_number("threads", given.threads, least=1),
        q_limits=one_of("q_limits", given.q_limits, q_limits),
        distributed_slack=slack_weights(net, given.distributed_slack),
        linear_solver=one_of("linear_solver", given.linear_solver, linear_solvers),
        controls=one_of("controls", given.controls, (False, True)),
        p_limits=one_of("p_limits", given.p_limits, (False, True)),
    )


def warn_of_idle_controls(net: Network, options: Options) -> None:
    """Say so if an option has nothing to act on, or if pandapower's controllers will not run."""
    if options.p_limits and options.distributed_slack is None:
        warn("p_limits=True has no effect without distributed_slack", CaseWarning)
    controls = options.controls
    count = net.tap_changers.enabled.sum() + net.switched_shunts.enabled.sum()
    if controls and not count:
        remedy = "add some with net.with_tap_control or net.with_shunt_control"
        warn(f"controls=True has no effect, as {net.name} has no controls; {remedy}", CaseWarning)
    if controls and count:
        regulators = Regulators(net)
        asked = np.append(net.tap_changers.enabled, net.switched_shunts.enabled)
        if len(idle := np.flatnonzero(asked & ~regulators.enabled)):
            names = some_of(list(map(regulators.name, idle)))
            warn(f"Sable cannot run the control of these, so they stay put: {names}", CaseWarning)
    if count and not controls and net.source_format == "pandapower":
        regulators = Regulators(net)
        names = some_of(list(map(regulators.name, np.flatnonzero(regulators.enabled))))
        warn(f"controllers run only with controls=True, so these stay put: {names}", CaseWarning)
