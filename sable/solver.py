"""The batched power-flow solver."""

from typing import Any, Literal

from sable.arguments import one_of
from sable.arrays import beside
from sable.errors import InputError
from sable.grid.network import Network
from sable.result import Result
from sable.solving.engine import Engine
from sable.solving.inputs import gather_inputs
from sable.solving.options import Options, checked
from sable.solving.starts import Voltages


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
    ) -> None:
        given = Options(
            device, precision, tol, max_iter, threads, q_limits, distributed_slack, linear_solver
        )
        options = checked(net, given)
        if options.device == "cpu" and options.linear_solver == "cudss":
            raise InputError('linear_solver="cudss" runs only on a GPU; pass device="cuda" with it')
        self._engine = Engine(net, options)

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
        start: Literal["auto", "flat", "case", "dc"] | Result = "auto",
        *,
        qg: Any = None,
        zip_load: Any = None,
        gen_outage: Any = None,
        solve_islanded: bool = False,
    ) -> Result:
        """Solve a batch. An input left out takes the case's value; a 1-D one serves every scenario.

        Args:
            pd, qd: (batch, n_bus) loads, per unit.
            pg, vg: (batch, n_gen) active power and voltage set points.
            outage: (batch,) or (batch, k) branch rows to open; -1 means none.
            start: "auto" for the solved base case, "flat", "case", "dc" or an earlier `Result`.
            qg: (batch, n_gen) reactive power of the generators that hold no voltage.
            zip_load: (batch, n_bus, 2, 2): the parts of the load that vary with (Vm, Vm²), each
                for (P, Q). By default the case's shares of `pd` and `qd`.
            gen_outage: (batch,) or (batch, k) generator rows to take out; -1 means none.
            solve_islanded: Solve what stays supplied when an outage cuts buses off, instead of
                giving the status ISLANDED.
        """
        result = self._solve_quietly(
            start,
            solve_islanded,
            pd=pd,
            qd=qd,
            pg=pg,
            qg=qg,
            vg=vg,
            zip_load=zip_load,
            outage=outage,
            gen_outage=gen_outage,
        )
        with self._engine.backend.placement():
            result._warn()
        return result

    def _solve_quietly(
        self, start: Any = "auto", solve_islanded: bool = False, **given: Any
    ) -> Result:
        engine = self._engine
        begin: str | Voltages
        if isinstance(start, Result):
            if start.net.n_bus != self.net.n_bus:
                raise InputError(
                    f"start has {start.net.n_bus} buses, but {self.net.name} has {self.net.n_bus}"
                )
            begin = Voltages(start.va, start.vm)
        else:
            begin = one_of("start, unless it is a Result,", start, ("auto", "flat", "case", "dc"))
        with engine.backend.placement():
            start_rows = len(start) if isinstance(start, Result) else 1
            inputs = gather_inputs(self.net, engine.backend, start_rows, **given)
            if isinstance(begin, Voltages):
                begin = Voltages(*(beside(inputs.pd, part) for part in begin))
            outcome = engine.solve(inputs, begin, solve_islanded)
            return Result(self.net, inputs, outcome, engine.options.thread_count)
