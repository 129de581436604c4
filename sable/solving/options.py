"""A solver's options, checked, and what "auto" means for them."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, get_args

from sable.arguments import real_from, whole_from
from sable.arrays import Floats
from sable.backends import default_threads
from sable.backends.seam import LinearSolver, Method, Precision
from sable.errors import InputError
from sable.grid.network import Network, check_network
from sable.options import SWITCH, from_keywords, left_to_auto, option
from sable.solving.slack import slack_weights, source_weights

UNLIMITED: Mapping[str, Any] = {"q_limits": False, "distributed_slack": None}
"""The keywords of a solve without limits and with a single slack, whatever the grid's format."""


def _device(name: str, value: Any) -> str:
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(value)):
        raise InputError(f'{name} must be "cpu", "cuda" or "cuda:N", not {value!r}')
    return str(value)


def _shared_slack(name: str, value: Any) -> Any:
    """`slack_weights` checks the weights, once the grid is known."""
    return None if value is False else value


def _parse_limits(text: str) -> str:
    if text != "reversible":
        raise ValueError("takes 'reversible' or nothing")
    return text


def _parse_weights(text: str) -> str | list[str]:
    if not re.fullmatch(r"pmax|.*,.*|[-+.0-9eE]+", text):
        raise ValueError("takes pmax or weights such as 2,1,0 or nothing")
    return text if text == "pmax" else text.split(",")


ThreadsOption = Annotated[
    int | None,
    option(
        "CPU threads; by default one for each core that the process may use",
        check=whole_from(1),
        parse=int,
        metavar="N",
        changes_results=False,
    ),
]


class Options(NamedTuple):
    """The options of `Solver`, which the layer, the studies and the commands take too.

    They are resolved. The keywords of the automatic ones default to "auto", not to the values here.
    """

    device: Annotated[str, option("where to solve: cpu, cuda or cuda:N", check=_device)] = "cpu"
    precision: Annotated[
        Precision,
        option(
            "the precision of the LU factors; both choices meet the same tolerance",
            choices=get_args(Precision),
        ),
    ] = "mixed"
    tol: Annotated[
        float,
        option(
            "the largest mismatch to accept at any bus, per unit",
            check=real_from(1e-300),
            parse=float,
        ),
    ] = 1e-8
    max_iter: Annotated[
        int,
        option("the most Newton steps in an attempt", check=whole_from(0), parse=int, metavar="N"),
    ] = 20
    threads: ThreadsOption = None
    q_limits: Annotated[
        bool | Literal["reversible"],
        option(
            "keep generators within their reactive limits; with 'reversible', a generator that "
            "no longer needs its limit regulates its voltage again",
            choices=(False, True, "reversible"),
            parse=_parse_limits,
            metavar="reversible",
            bare=True,
            automatic=True,
            off_flag=("--no-q-limits", "enforce no reactive limits"),
        ),
    ] = False
    distributed_slack: Annotated[
        Floats | None,
        option(
            "let the generators share each island's imbalance by their Pmax, or by WEIGHTS with "
            "one for each generator, such as 2,1,0",
            check=_shared_slack,
            parse=_parse_weights,
            metavar="WEIGHTS",
            bare="pmax",
            automatic=True,
            off_flag=("--single-slack", "let each island's slack take all of its imbalance"),
        ),
    ] = None
    linear_solver: Annotated[
        LinearSolver,
        option(
            "the LU on a GPU: Sable's own 'blocks', which 'auto' chooses, or NVIDIA's 'cudss'",
            choices=get_args(LinearSolver),
        ),
    ] = "auto"
    controls: Annotated[
        bool,
        option("let tap changers, phase shifters, shunts and inverters regulate", choices=SWITCH),
    ] = False
    p_limits: Annotated[
        bool,
        option(
            "keep the generators that share an imbalance within their Pmin and Pmax",
            choices=SWITCH,
            automatic=True,
        ),
    ] = False
    share_outages: Annotated[
        bool,
        option(
            "with a single slack, let the running units share the power that an outage loses",
            choices=SWITCH,
            automatic=True,
        ),
    ] = False
    unit_rules: Annotated[
        bool,
        option(
            "give idle units and pumps no share, and keep a new slack within its limits",
            choices=SWITCH,
            automatic=True,
            flag=False,
        ),
    ] = False

    @property
    def method(self) -> Method:
        return Method(self.precision, self.tol, self.max_iter)

    @property
    def thread_count(self) -> int:
        return self.threads or default_threads().number


def solver_options(net: Any, keywords: Mapping[str, Any], security: bool = False) -> Options:
    """These keywords, checked against the grid. A distributed slack becomes an array of weights.

    "auto" gives what the grid's own tool does by default. A verdict on `security` also respects
    the machines' limits, whatever the format.
    """
    check_network("net", net)
    options = from_keywords(Options, keywords)
    undecided = left_to_auto(Options, keywords)
    if "unit_rules" in undecided:
        # Weights that the user or the source gives are taken as they are.
        has_own_weights = net.rules.shares_slack and net.gens.slack_weight is not None
        by_source = "distributed_slack" in undecided and not has_own_weights
        by_size = isinstance(options.distributed_slack, str)
        options = options._replace(unit_rules=by_source or by_size)
    options = options._replace(distributed_slack=slack_weights(net, options.distributed_slack))
    return _automatic(net, options, undecided, security)


def _automatic(net: Network, options: Options, undecided: list[str], security: bool) -> Options:
    rules = net.rules
    if "q_limits" in undecided:
        options = options._replace(q_limits="reversible" if security else rules.q_limits)

    slack_is_open = "distributed_slack" in undecided
    if slack_is_open and rules.shares_slack:
        options = options._replace(distributed_slack=source_weights(net))
    is_shared = options.distributed_slack is not None

    if "share_outages" in undecided:
        shares = security and slack_is_open and not is_shared and not rules.slack_takes_outages
        options = options._replace(share_outages=shares)

    if "p_limits" in undecided:
        # The source's own sharing stays as its tool does it, in every study.
        limited = rules.p_limits or (security and not slack_is_open)
        options = options._replace(p_limits=(is_shared and limited) or options.share_outages)
    return options
