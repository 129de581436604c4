"""The batched power-flow solver."""

import copy
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from sable.arguments import one_of
from sable.arrays import Bools
from sable.errors import InputError, SableWarning
from sable.grid.labels import origin_of
from sable.grid.network import Network
from sable.grid.terminals import refuse_parted_series
from sable.grid.ties import as_loaded
from sable.margin import Margin, find_margin, warn_of_missing
from sable.options import takes_options
from sable.result import Result, result_of
from sable.solving.chronology import passed_on, solve_in_order, split_positions
from sable.solving.controls.devices import devices_of
from sable.solving.inputs import BUSBAR, INPUTS, Inputs, batch_size, checked_inputs
from sable.solving.model import Model, OperatingPoint, Setup, on_cpu
from sable.solving.options import UNLIMITED, Options, solver_options
from sable.solving.power_flow import prepare
from sable.solving.relief import solve_relieving_slacks
from sable.solving.reporting import warn_of_idle_controls, warn_of_trouble
from sable.solving.solve import analyse
from sable.solving.starts import START_PARTS, Voltages, named_or_given
from sable.solving.wirings import Wired, gathered, wirings


class Solver:
    """Solves batches of scenarios on one grid, which it analyses once.

    It may be shared between threads, copied and pickled, and on the CPU used after a fork.
    """

    @takes_options(Options)
    def __init__(self, net: Network, device: str = "cpu", **options: Any) -> None:
        """`net` is the grid, from `sable.load`."""
        checked = solver_options(net, {"device": device, **options})
        if checked.device == "cpu" and checked.linear_solver == "cudss":
            raise InputError('linear_solver="cudss" runs only on a GPU; pass device="cuda" with it')
        warn_of_idle_controls(net, checked)
        self._model = analyse(net, checked)
        self._model.backend  # noqa: B018  (the analysis, and any trouble with the device, come now)

    @property
    def net(self) -> Network:
        return as_loaded(self._model.net)

    @property
    def options(self) -> Options:
        """As checked, so that a distributed slack is an array of weights."""
        return self._model.options

    def __repr__(self) -> str:
        options = self.options
        return f"<Solver {self.net.name}: {options.device}, {options.precision} precision>"

    def solve(
        self,
        pd: Any = None,
        qd: Any = None,
        pg: Any = None,
        vg: Any = None,
        outage: Any = None,
        start: Literal["auto", "flat", "case", "dc"] | Result | tuple[Any, Any] = "auto",
        *,
        qg: Any = None,
        zip_load: Any = None,
        gen_outage: Any = None,
        solve_islanded: bool = False,
        r: Any = None,
        x: Any = None,
        b: Any = None,
        g: Any = None,
        tap: Any = None,
        tap_to: Any = None,
        shift: Any = None,
        closed: Any = None,
        gs: Any = None,
        bs: Any = None,
        rating_scale: Any = None,
        pg_min: Any = None,
        pg_max: Any = None,
        volt_var_vm: Any = None,
        volt_var_q: Any = None,
        volt_watt_vm: Any = None,
        volt_watt_share: Any = None,
        busbar: Any = None,
        chronological: bool = False,
    ) -> Result:
        """Solve a batch. An input left out takes the case's value; a 1-D one serves every scenario.

        Args:
            pd, qd: (batch, n_bus) loads, per unit.
            pg, vg: (batch, n_gen) active power and voltage set points.
            outage: (batch,) or (batch, k) branch rows to open; -1 means none.
            start: "auto" for the solved base case, "flat", "case", "dc", an earlier `Result`,
                or voltages `(va, vm)`.
            qg: (batch, n_gen) reactive power of the generators that hold no voltage.
            zip_load: (batch, n_bus, 2, 2): the parts of the load that vary with (Vm, Vm²), each
                for (P, Q). By default the case's shares of `pd` and `qd`.
            gen_outage: (batch,) or (batch, k) generator rows to take out; -1 means none.
            solve_islanded: Solve what stays supplied when an outage cuts buses off, instead of
                giving the status ISLANDED.
            r, x, b, tap, shift: (batch, n_branch) branch parameters, as `Network` has them.
            g: (batch, n_branch) the conductance beside `b`, such as iron losses.
            tap_to: (batch, n_branch) a further ideal ratio at the to end; by default 1.
            closed: (batch, n_branch) booleans, or numbers from 0 to 1 that scale the whole branch.
                Only an exact 0 can cut a bus off. A branch in `outage` is open in any case.
            gs, bs: (batch, n_bus) shunt conductance and susceptance.
            rating_scale: (batch, n_branch) a factor on all of a branch's ratings.
            pg_min, pg_max: (batch, n_gen) active limits, for sharing the slack and for studies.
            volt_var_vm, volt_var_q: (batch, curves, points), for the rows of `net.volt_var`.
            volt_watt_vm, volt_watt_share: The same for `net.volt_watt`. All need `controls`.
            busbar: (batch, terminals): 0 or 1, the busbar of each of `net.terminals`.
            chronological: The rows follow one another. With `controls`, each starts from the taps
                and shunts that the one before left. A series of loads is also solved sooner.
        """
        arguments = locals()
        given = {name: arguments[name] for name in INPUTS if arguments[name] is not None}
        in_order = one_of("chronological", chronological, (False, True))
        return _result(self._model, start, solve_islanded, given, warns=True, in_order=in_order)

    def margin(
        self,
        along: Mapping[str, Any] | None = None,
        vm_limits: Any = None,
        max_loading: float | None = None,
        *,
        ignore_existing: bool = False,
        solve_islanded: bool = False,
        **scenarios: Any,
    ) -> Margin:
        """For each scenario, the largest λ with a solution at scenario + λ·along.

        Reactive limits, active limits, taps and shunts act along the way, if the options ask.

        Args:
            along: Changes of inputs by name; by default the scenario's own `pd`, `qd` and `pg`.
            vm_limits: Stop at a voltage limit: a pair for all buses, or "case" for the case's own.
            max_loading: Stop at this loading; 1 is a branch's rating.
            ignore_existing: Pass over the limits that a scenario breaks at λ = 0.
            solve_islanded, **scenarios: As in `solve`.
        """
        limits = vm_limits, max_loading, ignore_existing
        margin = find_margin(self._model, scenarios, along, *limits, solve_islanded)
        warn_of_missing(margin)
        return margin


def model_of(solver: Solver) -> Model:
    """A solver's analysis of its grid, for the parts of Sable that build on it."""
    return solver._model


def expect_batches(solver: Solver) -> None:
    """Say that small calls will be too few to repay compiling code of their own."""
    solver._model = replace(solver._model, expects_batches=True)


def solver_on_cpu(solver: Solver) -> Solver:
    """A solver for the CPU with the same grid and options."""
    twin = copy.copy(solver)
    twin._model = on_cpu(solver._model)
    return twin


def solve_case_unlimited(net: Network) -> Result:
    """The case as it stands, with no limits, a single slack and no warnings."""
    with warnings.catch_warnings(action="ignore", category=SableWarning):
        return Solver(net, threads=1, **UNLIMITED).solve()


def solve_quietly(
    solver: Solver,
    start: Any = "auto",
    solve_islanded: bool = False,
    trips_load: Bools | None = None,
    chronological: bool = False,
    **given: Any,
) -> Result:
    """`solver.solve` without its warnings, for a caller that reports failures itself.

    `trips_load` is as for `prepare`.
    """
    how = solver._model, start, solve_islanded
    return _result(*how, given, warns=False, in_order=chronological, trips_load=trips_load)


def _result(
    model: Model,
    start: Any,
    solve_islanded: bool,
    given: Any,
    *,
    warns: bool,
    in_order: bool = False,
    trips_load: Bools | None = None,
) -> Result:
    with model.backend.placement():
        parts = solved_parts(model, start, solve_islanded, given, in_order, trips_load)
        point = gathered(model, parts)
        if warns:
            warn_of_trouble(point.solved)
        result = result_of(point, given.values())
        # The caller may now read the result, or overwrite the inputs, on any stream.
        model.backend.wait()
        return result


def solved_parts(
    model: Model,
    start: Any,
    solve_islanded: bool,
    given: Any,
    in_order: bool,
    trips_load: Bools | None = None,
    begins: Bools | None = None,
) -> Iterator[tuple[Wired, OperatingPoint]]:
    """Check a user's arguments, and solve the scenarios of each wiring.

    Use it inside `backend.placement()`. `begins` is as for `solve_in_order`.
    """
    net, adopt = model.net, model.backend.adopt
    given, positions = split_positions(given)
    inputs = checked_inputs(net, given, adopt, counts=model.tables.counts)
    if BUSBAR in inputs:
        columns = origin_of(given.values(), batch_size(inputs)).columns
        refuse_parted_series(as_loaded(net), inputs[BUSBAR], columns)
    if not isinstance(start, Result):
        name, earlier = named_or_given(start)
        earlier = earlier and checked_inputs(net, earlier, adopt, START_PARTS)
    elif start.net.n_bus == net.n_bus:
        name, earlier = "", dict(zip(START_PARTS, (start.va, start.vm), strict=True))
    else:
        raise InputError(f"start has {start.net.n_bus} buses, but {net.name} has {net.n_bus}")
    islanded = one_of("solve_islanded", solve_islanded, (False, True))
    has_devices = in_order and devices_of(model) is not None
    for wiring in wirings(model, inputs, batch_size(inputs | earlier), has_devices):
        own = wiring.model
        prepared = partial(_prepared, wiring, inputs, islanded, positions, in_order)
        sharing = wiring.take(trips_load)
        voltages = name or wiring.take(Voltages(*earlier.values()))
        if has_devices:
            point = solve_in_order(own, prepared(sharing), voltages, wiring.take(begins))
            positions["origin"] = passed_on(point, slice(-1, None))
        else:
            point = solve_relieving_slacks(own, prepared, sharing, voltages)
        yield wiring, point


def _prepared(
    wiring: Wired,
    inputs: Inputs,
    islanded: bool,
    positions: Any,
    in_order: bool,
    sharing: Bools | None,
) -> Setup:
    setup = prepare(wiring.model, wiring.inputs(inputs), wiring.size, islanded, sharing)
    if in_order:
        setup = setup._replace(workload=replace(setup.workload, in_order=True))
    if positions["origin"] is not None or positions["stated"] is not None:
        setup = setup._replace(**wiring.positions(positions))
    return setup
