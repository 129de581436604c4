"""The power-flow layer."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial, wraps
from typing import Any, Literal, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from sable import physics
from sable.arguments import one_of
from sable.arrays import Bools, Ints, to_host
from sable.errors import InputError
from sable.grid.labels import check_plain
from sable.grid.network import Network
from sable.grid.ties import joined
from sable.layer import operators
from sable.layer.arguments import ALONG, Arguments, gather
from sable.layer.flows import flows_of
from sable.layer.jacobian import TensorJacobian
from sable.layer.margin import MarginOutput, margin_of
from sable.layer.models import Models, OnEachDevice, handle_for, tensor_tables
from sable.layer.operators import in_order, layouts_of
from sable.layer.output import Output, Solved, folded_output, joint_output, output_of
from sable.layer.solution import SWITCHES, is_switched, solve, with_zip_load
from sable.layer.wirings import in_order_of_call, taken, wirings_of
from sable.options import takes_options
from sable.result import Result
from sable.solving.busbars import Split, split_of
from sable.solving.continuation.line import GROWING
from sable.solving.folding import spread_grid
from sable.solving.inputs import BUSBAR, DIFFERENTIABLE, INPUTS, PARAMETERS
from sable.solving.model import KEPT_WIRINGS, PLACEHOLDER_VA, PLACEHOLDER_VM
from sable.solving.options import Options, solver_options
from sable.solving.packing import view_from
from sable.solving.reporting import warn_of_idle_controls
from sable.solving.starts import named_or_given
from sable.solving.ties import as_solved
from sable.solving.view import Tables, View

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _for_each_wiring(method: _Method) -> _Method:
    """Let a method that gives tensors for given voltages take open ties and `busbar`."""
    signature = inspect.signature(method)
    names = list(signature.parameters)[1:]

    def with_busbars(layer: "PowerFlow", given: dict[str, Any]) -> Any:
        flags = {name: given.pop(name) for name in ("transpose",) if name in given}
        layer, split, arguments = layer._spread(layer._gather(**given)[0])
        known = {n: x for n, x in arguments.tensors.items() if n in names or n not in ("pd", "qd")}
        found = call(layer, **known, **flags)
        if isinstance(found, tuple):
            return tuple([split.fold("branch", flow).to(arguments.dtype) for flow in found])
        return found.to(arguments.dtype)

    @wraps(method)
    def call(layer: "PowerFlow", *positional: Any, **keywords: Any) -> Any:
        if keywords.get(BUSBAR) is not None and layer._tables.host.busbars is None:
            return with_busbars(layer, dict(zip(names, positional, strict=False)) | keywords)
        if layer._tables.host.ties is None or torch.compiler.is_compiling():
            return method(layer, *positional, **keywords)
        given = signature.bind(layer, *positional, **keywords).arguments
        given |= given.pop("parameters", {})
        flags = {name: given.pop(name) for name in ("transpose",) if name in given}
        del given["self"]
        arguments, _ = layer._gather(**given)
        wirings = layer._wirings(arguments.tensors)
        if wirings is None:
            return method(layer, *positional, **keywords)
        found = [
            method(each, **own.tensors, **flags) for each, own in layer._parts(arguments, wirings)
        ]

        def join(parts: Any) -> Tensor:
            return in_order_of_call([rows for _, rows in wirings], parts).to(arguments.dtype)

        is_tuple = isinstance(found[0], tuple)
        return tuple(map(join, zip(*found, strict=True))) if is_tuple else join(found)

    return cast(_Method, call)


class PowerFlow(torch.nn.Module):
    """Solves a batch of power flows, and differentiates through them to any order.

    It takes the options of `sable.Solver`, and has no parameters or buffers. CUDA tensors are
    solved on their own device, and `device` says where host tensors are. All work is in FP64;
    results are float32 if the tensors given are.

    Args:
        refine: False takes the paper's single FP32 solve for each derivative, which is faster
            and leaves fewer digits.
    """

    @takes_options(Options)
    def __init__(
        self, net: Network, device: str = "cpu", *, refine: bool = True, **options: Any
    ) -> None:
        super().__init__()
        self._options = solver_options(net, {"device": device, **options})
        self._refine = one_of("refine", refine, (True, False))
        warn_of_idle_controls(net, self._options)
        self._net = net
        self._build()

    @property
    def net(self) -> Network:
        return self._net

    @property
    def options(self) -> Options:
        """As `Solver.options`."""
        return self._options

    def extra_repr(self) -> str:
        return f"{self.net.name}, {self._options.precision} precision"

    def __getstate__(self) -> dict[str, Any]:
        built = "_handle", "_tables", "_layouts", "_twin", "_on_spread_grid"
        return {name: value for name, value in super().__getstate__().items() if name not in built}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._build()

    def forward(
        self,
        pd: Any = None,
        qd: Any = None,
        pg: Any = None,
        vg: Any = None,
        outage: Any = None,
        start: Literal["auto", "flat", "case", "dc"] | Output | Result | tuple[Any, Any] = "auto",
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
    ) -> Output:
        """As `Solver.solve`, and differentiable in all but outages, active limits and the start."""
        named, earlier = named_or_given(_earlier_voltages(start))
        given = {"pd": pd, "qd": qd, "pg": pg, "qg": qg, "vg": vg, "zip_load": zip_load}
        grid = {"r": r, "x": x, "b": b, "g": g, "tap": tap, "tap_to": tap_to, "shift": shift}
        grid |= {"rating_scale": rating_scale, "pg_min": pg_min, "pg_max": pg_max}
        outages = {"closed": closed, "outage": outage, "gen_outage": gen_outage, "busbar": busbar}
        curves = {"volt_var_vm": volt_var_vm, "volt_var_q": volt_var_q}
        curves |= {"volt_watt_vm": volt_watt_vm, "volt_watt_share": volt_watt_share}
        grid |= {"gs": gs, "bs": bs}
        arguments, tables = self._gather(**given, **grid, **curves, **outages, **earlier)
        islanded = one_of("solve_islanded", solve_islanded, (False, True))
        how = named, islanded, one_of("chronological", chronological, (False, True))
        if busbar is None:
            return self._solve_each_wiring(arguments, tables, how)
        layer, split, arguments = self._spread(arguments)
        output = layer._solve_each_wiring(arguments, layer._tables.on(arguments.device), how)
        return folded_output(output, split)

    def _spread(self, arguments: Arguments) -> tuple["PowerFlow", Split, Arguments]:
        """The layer on the spread grid, and a call with `busbar` as that takes it."""
        (layer,), tensors = self._on_spread_grid, arguments.tensors
        tables = layer._tables.on(arguments.device).busbars
        # The operators refuse any number but 0 and 1, which a compiler cannot look at here.
        split = split_of(tables, (tensors[BUSBAR] == 1).long())
        return layer, split, arguments._replace(tensors=split.inputs(tensors))

    def _solve_each_wiring(self, arguments: Arguments, tables: Tables, how: Any) -> Output:
        *_, chronological = how
        wirings = self._wirings(arguments.tensors)
        if wirings is None:
            return self._solve(arguments, tables, how)
        if len(wirings) > 1 and chronological and self._options.controls:
            raise InputError("the layer cannot open ties in only some of its chronological rows")
        outputs = [
            layer._solve(own, layer._tables.on(own.device), how)
            for layer, own in self._parts(arguments, wirings)
        ]
        return joint_output(outputs, partial(in_order_of_call, [rows for _, rows in wirings]))

    def _solve(self, arguments: Arguments, tables: Tables, how: Any) -> Output:
        view, results = solve(
            arguments.size, self._handle, tables, self._layouts, arguments.tensors, *how
        )
        return output_of(Solved(self._handle, view, results, arguments.dtype))

    @torch.compiler.disable  # its rounds depend on the data, and it returns more than tensors
    def margin(
        self,
        along: Mapping[str, Any] | None = None,
        vm_limits: Any = None,
        max_loading: float | None = None,
        *,
        ignore_existing: bool = False,
        solve_islanded: bool = False,
        **scenarios: Any,
    ) -> MarginOutput:
        """As `Solver.margin`. Its `value` has first derivatives in every input, and in `along`."""
        if along is not None and not isinstance(along, Mapping):
            raise InputError(
                f"along must be a dict of changes by input, not {type(along).__name__}"
            )
        for name in scenarios:
            one_of("an input of margin", name, tuple(INPUTS))
        changes = {
            ALONG[one_of("a name in along", n, DIFFERENTIABLE)]: change
            for n, change in (along or {}).items()
        }
        arguments, tables = self._gather(**scenarios, **changes)
        inputs = {n: arguments.tensors[n] for n in INPUTS if n in arguments.tensors}
        inputs = {name: tables.case[name] for name in GROWING} | inputs
        moves = {n: arguments.tensors[key] for n, key in ALONG.items() if key in arguments.tensors}
        growing = {name: inputs[name] for name in (*GROWING, "zip_load") if name in inputs}
        return margin_of(
            *(arguments.size, self._handle, arguments.dtype, inputs),
            growing if along is None else moves,
            vm_limits=vm_limits,
            max_loading=max_loading,
            ignore_existing=ignore_existing,
            solve_islanded=solve_islanded,
        )

    @_for_each_wiring
    def injections(self, va: Any, vm: Any, *, outage: Any = None, **parameters: Any) -> Tensor:
        """(batch, n_bus, 2): the (P, Q) that these voltages push into the grid at each bus."""
        view, jacobian, arguments = self._at(va, vm, parameters, outage=outage)
        return _where_energised(view, jacobian.injections().squeeze(1), 0).to(arguments.dtype)

    @_for_each_wiring
    def mismatch(
        self,
        va: Any,
        vm: Any,
        *,
        pd: Any = None,
        qd: Any = None,
        pg: Any = None,
        qg: Any = None,
        zip_load: Any = None,
        outage: Any = None,
        **parameters: Any,
    ) -> Tensor:
        """(batch, n_bus, 2): injections plus load less generation; zero where there is no supply.

        `pg` and `qg` are what each generator gives, so it vanishes for a solution's own fields.
        """
        given = {"pd": pd, "qd": qd, "pg": pg, "qg": qg, "zip_load": zip_load, "outage": outage}
        view, jacobian, arguments = self._at(va, vm, parameters, **given)
        inputs, buses = as_solved(view.tables, view.inputs), view.tables.at_generators.bus
        load = torch.stack(torch.broadcast_tensors(inputs["pd"], inputs["qd"]), -1)
        if "zip_load" in inputs:
            linear, square = inputs["zip_load"].unbind(2)
            load = load + physics.zip_excess(linear, square, view.vm.unsqueeze(2))
        drawn = torch.stack(torch.broadcast_tensors(inputs["pg"], inputs["qg"]), -1)
        drawn = (drawn * -view.roles.running.unsqueeze(2)).expand(arguments.size, -1, -1)
        error = (jacobian.injections().squeeze(1) + load).index_add(1, buses, drawn)
        return _where_energised(view, error, 0).to(arguments.dtype)

    @_for_each_wiring
    def multiply_jacobian(
        self,
        va: Any,
        vm: Any,
        vector: Any,
        transpose: bool = False,
        *,
        pd: Any = None,
        qd: Any = None,
        zip_load: Any = None,
        outage: Any = None,
        **parameters: Any,
    ) -> Tensor:
        """J v or Jᵀ v, (batch, n_bus, 2), where J is the whole of ∂mismatch/∂(va, vm).

        The loads matter only if they vary with voltage.
        """
        given = {"vector": vector, "pd": pd, "qd": qd, "zip_load": zip_load, "outage": outage}
        view, jacobian, arguments = self._at(va, vm, parameters, **given)
        vectors = _where_energised(view, arguments.tensors["vector"], 0).unsqueeze(1)
        return jacobian.multiply(vectors, bool(transpose)).squeeze(1).to(arguments.dtype)

    @_for_each_wiring
    def solve_jacobian(
        self,
        va: Any,
        vm: Any,
        rhs: Any,
        transpose: bool = False,
        *,
        pd: Any = None,
        qd: Any = None,
        zip_load: Any = None,
        outage: Any = None,
        **parameters: Any,
    ) -> Tensor:
        """Solve J x = rhs or Jᵀ x = rhs on the unknowns of a Newton step, (batch, n_bus, 2).

        x is zero, and rhs is ignored, at a slack's angle and at every held magnitude. A singular
        Jacobian raises `ConvergenceError`.
        """
        given = {"rhs": rhs, "pd": pd, "qd": qd, "zip_load": zip_load, "outage": outage}
        _, jacobian, arguments = self._at(va, vm, parameters, **given)
        x = jacobian.solve(arguments.tensors["rhs"].unsqueeze(1), bool(transpose))
        return x.squeeze(1).to(arguments.dtype)

    @_for_each_wiring
    def flows(
        self, va: Any, vm: Any, *, outage: Any = None, **parameters: Any
    ) -> tuple[Tensor, ...]:
        """pf, qf, pt and qt at these voltages, each (batch, n_branch).

        Voltages do not tell what a closed tie carries, so that is NaN. An `Output` has it.
        """
        view, _, arguments = self._at(va, vm, parameters, outage=outage)
        va, vm = view.va.expand(arguments.size, -1), view.vm.expand(arguments.size, -1)
        flows = flows_of(self._handle, view._replace(va=va, vm=vm))
        if view.tables.ties is not None:
            flows = tuple(torch.where(view.tables.ties.joining, torch.nan, flow) for flow in flows)
        return tuple(flow.to(arguments.dtype) for flow in flows[:4])

    @torch.compiler.disable
    @torch.inference_mode(False)
    def _build(self) -> None:
        models = Models(self.net, self._options, self._refine)
        self._handle = handle_for(models)
        self._layouts = layouts_of(models.for_host)
        self._tables = OnEachDevice(tensor_tables(models.for_host.tables))
        self._on_spread_grid: tuple[PowerFlow, ...] = ()  # A tuple keeps it from being a submodule.
        if type(self.net) is Network and len(self.net.terminals):
            net, options = spread_grid(self.net, self._options)
            self._on_spread_grid = (_like(self.__getstate__(), _net=net, _options=options),)
        self._twin = None
        if len(self.net.branches.ties):
            self._twin = lru_cache(KEPT_WIRINGS)(partial(_twin_of, self.__getstate__()))

    def _wirings(self, tensors: dict[str, Tensor]) -> list[tuple[Bools, Ints | None]] | None:
        """None unless some scenario opens a tie."""
        return None if self._tables.host.ties is None else wirings_of(self.net, tensors)

    def _parts(
        self, arguments: Arguments, wirings: list[tuple[Bools, Ints | None]]
    ) -> Iterator[tuple["PowerFlow", Arguments]]:
        """For each wiring, a layer that has it and the arguments of its scenarios."""
        assert self._twin is not None
        tensors = arguments.tensors
        if "r" in tensors and "x" not in tensors:  # as in `Wired.inputs`
            tensors = tensors | {"x": tensors["r"].new_tensor(self.net.x[None])}
        for joining, rows in wirings:
            is_own = np.array_equal(joining, self._tables.host.ties.joining)
            size = arguments.size if rows is None else len(rows)
            own = arguments._replace(tensors=taken(tensors, rows), size=size)
            yield self if is_own else self._twin(joining.tobytes()), own

    def _gather(self, **given: Any) -> tuple[Arguments, Tables]:
        if not torch.compiler.is_compiling():  # which takes no masked or labelled array anyway
            for name, value in given.items():
                if value is not None and type(value) is not Tensor:
                    check_plain(self.net, name, value)
        arguments = gather(self._tables.host.counts, given)
        return arguments, self._tables.on(arguments.device)

    def _at(
        self, va: Any, vm: Any, parameters: Any, **given: Any
    ) -> tuple[View, TensorJacobian, Arguments]:
        """The grid at voltages that need not be a solution."""
        for name in parameters:
            if name not in (*PARAMETERS, BUSBAR):
                raise TypeError(
                    f"unexpected keyword {name!r}; the grid's are {', '.join(PARAMETERS)}"
                )
        arguments, tables = self._gather(va=va, vm=vm, **given, **parameters)
        size, tensors = arguments.size, {**with_zip_load(tables, arguments.tensors)}
        if is_switched(tensors):
            names = [name for name in SWITCHES if name in tensors]
            switches, layout = [tensors[name].detach() for name in names], self._layouts.switch
            found = operators.switch(
                size, self._handle, tables.identity, layout.slots, in_order(names), switches
            )
            tensors.update(zip(layout.names, found, strict=True))
        view = view_from(tables, tensors)
        tensors["va"] = _where_energised(view, view.va, PLACEHOLDER_VA)
        tensors["vm"] = _where_energised(view, view.vm, PLACEHOLDER_VM)
        view = view._replace(va=tensors["va"], vm=tensors["vm"])
        return view, TensorJacobian.at(size, self._handle, view, tensors), arguments


def _twin_of(state: dict[str, Any], joining: bytes) -> PowerFlow:
    """A layer's like, in which just these ties join their buses."""
    return _like(state, _net=joined(state["_net"], np.frombuffer(joining, bool)))


def _like(state: dict[str, Any], **changes: Any) -> PowerFlow:
    layer = PowerFlow.__new__(PowerFlow)
    layer.__setstate__(state | changes)
    return layer


def _where_energised(view: View, values: Tensor, otherwise: float) -> Tensor:
    """Replace what (1|size, n_bus, ...) values hold at buses without supply, even NaN."""
    if view.stranded is None and view.tables.stored is None:
        return values
    energised = view.energised if values.ndim == 2 else view.energised.unsqueeze(2)
    return torch.where(energised, values, otherwise)


def _earlier_voltages(start: Any) -> Any:
    """An earlier answer as (va, vm), with NaN where the base case should stand in for it."""
    if isinstance(start, Result):
        return to_host(start.va), to_host(start.vm)
    if isinstance(start, Output):
        start = start.va, start.vm
    if isinstance(start, (tuple, list)):
        return tuple(part.detach() if isinstance(part, Tensor) else part for part in start)
    return start
