"""The batched power-flow solver."""

from collections.abc import Mapping
from typing import Any, Literal

from sable.arguments import one_of
from sable.errors import InputError
from sable.grid.network import Network
from sable.margin import Margin, find_margin, warn_of_missing
from sable.result import Result, result_of
from sable.solving.engine import Engine
from sable.solving.inputs import INPUTS, batch_size, checked_inputs
from sable.solving.options import Options, checked, warn_of_idle_controls
from sable.solving.point import OperatingPoint
from sable.solving.reporting import warn_of_trouble
from sable.solving.starts import START_PARTS, Voltages, named_or_given


class Solver:
    """Solves batches of scenarios on one grid, which it analyses once.

    It may be shared between threads, copied and pickled, and on the CPU used after a fork.

    Args:
        net: The grid, from `sable.load`.
        device: "cpu", "cuda" or "cuda:N".
        precision: "mixed" for FP32 factors under an FP64 mismatch, or "double".
        tol: The largest power mismatch accepted at any bus, per unit.
        max_iter: The most steps in one attempt.
        threads: CPU threads; by default one for each usable core, within a container's quota and
            OMP_NUM_THREADS.
        q_limits: True holds a PV bus that reaches a reactive limit there for good, as MATPOWER
            does. "reversible" lets it return to its set point.
        distributed_slack: A weight for each generator, or "pmax", by which each island shares
            its imbalance.
        linear_solver: On a GPU, "blocks" for Sable's own LU, which "auto" chooses, or "cudss".
            The CPU has only the first.
        controls: Let the grid's tap changers, phase shifters and switched shunts regulate.
        p_limits: Keep the generators of a distributed slack within Pmin and Pmax.
    """

    def __init__(
        self,
        net: Network,
        device: str = "cpu",
        precision: Literal["mixed", "double"] = "mixed",
        tol: float = 1e-8,
        max_iter: int = 20,
        threads: int | None = None,
        q_limits: bool | Literal["reversible"] = False,
        distributed_slack: Any = None,
        linear_solver: Literal["auto", "blocks", "cudss"] = "auto",
        controls: bool = False,
        p_limits: bool = False,
    ) -> None:
        given = Options(
            device=device,
            precision=precision,
            tol=tol,
            max_iter=max_iter,
            threads=threads,
            q_limits=q_limits,
            distributed_slack=distributed_slack,
            linear_solver=linear_solver,
            controls=controls,
            p_limits=p_limits,
        )
        options = checked(net, given)
        if options.device == "cpu" and options.linear_solver == "cudss":
            raise InputError('linear_solver="cudss" runs only on a GPU; pass device="cuda" with it')
        warn_of_idle_controls(net, options)
        self._engine = Engine(net, options)
        self._engine.backend  # noqa: B018  (the analysis, and any trouble with the device, come now)

    @property
    def net(self) -> Network:
        return self._engine.net

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.net, *self._engine.options)

    def __repr__(self) -> str:
        options = self._engine.options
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
            gs, bs: (batch, n_bus) shunt conductance and susceptance.
        """
        arguments = locals()
        given = {name: arguments[name] for name in INPUTS if arguments[name] is not None}
        return _result(self._engine, start, solve_islanded, given, warns=True)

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

        Reactive limits act along the way. Controls and active limits are held as they settle at
        the start.

        Args:
            along: Changes of inputs by name; by default the scenario's own `pd`, `qd` and `pg`.
            vm_limits: Stop at a voltage limit: a pair for all buses, or "case" for the case's own.
            max_loading: Stop at this loading; 1 is a branch's rating.
            ignore_existing: Pass over the limits that a scenario breaks at λ = 0.
            solve_islanded, **scenarios: As in `solve`.
        """
        limits = vm_limits, max_loading, ignore_existing
        margin = find_margin(self._engine, scenarios, along, *limits, solve_islanded)
        warn_of_missing(margin)
        return margin


def engine_of(solver: Solver) -> Engine:
    """What a solver runs on, for the parts of Sable that build on it."""
    return solver._engine


def solve_quietly(
    solver: Solver, start: Any = "auto", solve_islanded: bool = False, **given: Any
) -> Result:
    """`solver.solve` without its warnings, for a caller that reports failures itself."""
    return _result(solver._engine, start, solve_islanded, given, warns=False)


def _result(engine: Engine, start: Any, solve_islanded: bool, given: Any, *, warns: bool) -> Result:
    with engine.backend.placement():
        point = _solve(engine, start, solve_islanded, given)
        if warns:
            warn_of_trouble(point)
        result = result_of(point, given.values())
        # The caller may now read the result, or overwrite the inputs, on any stream.
        engine.backend.wait()
        return result


def _solve(engine: Engine, start: Any, solve_islanded: bool, given: Any) -> OperatingPoint:
    net, adopt = engine.net, engine.backend.adopt
    inputs = checked_inputs(net, given, adopt)
    if not isinstance(start, Result):
        name, earlier = named_or_given(start)
        earlier = earlier and checked_inputs(net, earlier, adopt, START_PARTS)
    elif start.net.n_bus == net.n_bus:
        name, earlier = "", dict(zip(START_PARTS, (start.va, start.vm), strict=True))
    else:
        raise InputError(f"start has {start.net.n_bus} buses, but {net.name} has {net.n_bus}")
    islanded = one_of("solve_islanded", solve_islanded, (False, True))
    setup = engine.prepare(inputs, batch_size(inputs | earlier), islanded)
    return engine.solve(setup, name or Voltages(*earlier.values()))
