"""A solver's options, checked."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, get_args

from sable.arguments import real_from, whole_from
from sable.arrays import Floats
from sable.backends import default_threads
from sable.backends.seam import LinearSolver, Method, Precision
from sable.errors import InputError
from sable.grid.network import Network
from sable.options import SWITCH, from_keywords, option
from sable.solving.slack import slack_weights


def _device(name: str, value: Any) -> str:
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(value)):
        raise InputError(f'{name} must be "cpu", "cuda" or "cuda:N", not {value!r}')
    return str(value)


def _parse_limits(text: str) -> str:
    if text != "reversible":
        raise ValueError("takes 'reversible' or nothing")
    return text


def _parse_weights(text: str) -> str | list[str]:
    if not re.fullmatch(r"pmax|.*,.*|[-+.0-9eE]+", text):
        raise ValueError("takes pmax or weights such as 2,1,0 or nothing")
    return text if text == "pmax" else text.split(",")


class Options(NamedTuple):
    """The options of `Solver`, which the layer, the studies and the commands take too."""

    device: Annotated[str, option("cpu, cuda or cuda:N", check=_device)] = "cpu"
    precision: Annotated[
        Precision,
        option("of the LU factors; the mismatch is always in double", choices=get_args(Precision)),
    ] = "mixed"
    tol: Annotated[
        float,
        option("the largest mismatch at any bus, per unit", check=real_from(1e-300), parse=float),
    ] = 1e-8
    max_iter: Annotated[
        int,
        option("the most Newton steps in an attempt", check=whole_from(0), parse=int, metavar="N"),
    ] = 20
    threads: Annotated[
        int | None,
        option(
            "CPU threads; by default one for each core that the process may use",
            check=whole_from(1),
            parse=int,
            metavar="N",
            changes_results=False,
        ),
    ] = None
    q_limits: Annotated[
        bool | Literal["reversible"],
        option(
            "enforce reactive limits; with 'reversible' a bus may return to its set point",
            choices=(False, True, "reversible"),
            parse=_parse_limits,
            metavar="reversible",
            bare=True,
        ),
    ] = False
    distributed_slack: Annotated[
        Floats | None,
        option(
            "share each island's imbalance by 'pmax', or by a weight for each generator",
            parse=_parse_weights,
            metavar="WEIGHTS",
            bare="pmax",
        ),
    ] = None
    linear_solver: Annotated[
        LinearSolver,
        option(
            "on a GPU: 'blocks' is Sable's own LU, which 'auto' chooses",
            choices=get_args(LinearSolver),
        ),
    ] = "auto"
    controls: Annotated[
        bool, option("let the grid's taps, shifters and shunts regulate", choices=SWITCH)
    ] = False
    p_limits: Annotated[
        bool, option("keep a distributed slack within Pmin and Pmax", choices=SWITCH)
    ] = False

    @property
    def method(self) -> Method:
        return Method(self.precision, self.tol, self.max_iter)

    @property
    def thread_count(self) -> int:
        return self.threads or default_threads().number


def solver_options(net: Any, keywords: Mapping[str, Any]) -> Options:
    """These keywords, checked against the grid. A distributed slack becomes an array of weights."""
    if not isinstance(net, Network):
        raise InputError(f"net must come from sable.load, but is a {type(net).__name__}")
    options = from_keywords(Options, keywords)
    return options._replace(distributed_slack=slack_weights(net, options.distributed_slack))
