"""The power flow as an autograd function, whose rules are `push` and `pull`."""

from typing import Any

import torch
from torch import Tensor

from sable.grid.plants import Roles
from sable.grid.tables import BusKind
from sable.layer import operators, settings
from sable.layer.jacobian import TensorJacobian
from sable.layer.operators import POINT, SOLVE_ARGUMENTS, Limited, Solved, Switching
from sable.layer.registry import quickest
from sable.layer.rules import entry_point, fold_into_batch, forward_rule, named, save
from sable.solving.compensators import with_varying_output
from sable.solving.derivatives import Linearisation
from sable.solving.fields import View
from sable.solving.following import ControlledLinearisation
from sable.solving.inputs import DIFFERENTIABLE, INPUTS, OUTAGES, Inputs
from sable.solving.tables import Tables

_SETTINGS = ("size", "handle", "tables", "zip_share", "start", "solve_islanded")
_ARGUMENTS = (*_SETTINGS, *SOLVE_ARGUMENTS)
_DIFFERENTIABLE_RESULTS = ("va", "vm", "extra_p", "extra_q")
_SAVED = (
    *("handle", "va", "vm", "converged", "status", "outage", *Limited._fields, *Switching._fields),
    *(name for name, row in INPUTS.items() if row.read_later),
)
SWITCHES = (*OUTAGES, "closed")
"""The inputs that can cut buses off."""
_SWITCHING = tuple(map(SOLVE_ARGUMENTS.index, SWITCHES))
_ISOLATED = int(BusKind.ISOLATED)


def solve(
    size: int, handle: Tensor, tables: Tables, given: Inputs, start: str, solve_islanded: bool
) -> tuple[View, Solved]:
    """`given` holds some of `SOLVE_ARGUMENTS`."""
    zip_share = "zip_load" not in given and tables.zip_share is not None
    given = with_zip_load(tables, given)
    arguments = [given.get(name) for name in SOLVE_ARGUMENTS]
    results = _solve(size, handle, tables, zip_share, start, solve_islanded, *arguments)
    found = dict(zip(_results(tables)[: len(results)], results, strict=True))
    return view_of(tables, {**given, **found}, zip_share), Solved(*results[: len(Solved._fields)])


def _results(tables: Tables) -> tuple[str, ...]:
    limited = Limited._fields if tables.has_limits() else ()
    return (*Solved._fields, *limited, *settings.names(tables), *Switching._fields)


def _differentiable(tables: Tables) -> tuple[str, ...]:
    return (*_DIFFERENTIABLE_RESULTS, *tables.settings)


def _saved(tables: Tables) -> tuple[str, ...]:
    return (*_SAVED, *settings.names(tables)[len(tables.settings) :])


def with_zip_load(tables: Tables, given: Inputs) -> Inputs:
    """With the case's shares of the loads, if it has any and no `zip_load` is given."""
    if "zip_load" in given or tables.zip_share is None:
        return given
    pd, qd = given.get("pd", tables.case["pd"]), given.get("qd", tables.case["qd"])
    return {**given, "zip_load": tables.zip_load(pd, qd)}


def is_switched(given: Inputs) -> bool:
    return any(name in given for name in SWITCHES)


def view_of(tables: Tables, tensors: dict[str, Tensor], zip_share: bool = False) -> View:
    """From inputs, voltages, and whichever other results of the solve there are."""
    switched = "kind" in tensors
    return View(
        tables=tables,
        inputs={**tables.case, **{name: tensors[name] for name in INPUTS if name in tensors}},
        va=tensors["va"],
        vm=tensors["vm"],
        available=tensors.get("available", tables.available),
        roles=Roles(*tensors["roles"].unbind(1)) if switched else tables.roles,
        extra_p=tensors.get("extra_p"),
        extra_q=tensors.get("extra_q"),
        converged=tensors["converged"].unsqueeze(1) if "converged" in tensors else None,
        energised=tensors["kind"] != _ISOLATED if switched else tables.energised,
        stranded=tensors.get("stranded"),
        limited=tensors.get("limited"),
        p_limited=None if tables.pg_range is None else tensors.get("p_limited"),
        holds=tensors.get("holds") if tables.n_member else None,
        zip_share=zip_share,
        follows={
            name: tensors[settings.FOLLOWS.format(name)]
            for name in tables.settings
            if "setting_slopes" in tensors
        },
    )


def _linearised(ctx: Any, saved: Any) -> Linearisation:
    tensors = named(_saved(ctx.tables), saved)
    view = view_of(ctx.tables, tensors, ctx.zip_share)
    tensors["groups"] = tensors["groups"] if ctx.tables.n_member else None
    loads = tensors.get("zip_load")
    tensors["zip_load"] = with_varying_output(loads, ctx.tables, view.roles, view.limited)
    point = named(POINT, map(tensors.get, POINT))
    jacobian = TensorJacobian(view.va.shape[0], tensors["handle"], ctx.tables, point)
    if not ctx.tables.followers:
        return Linearisation(view, jacobian, adjoint=TensorJacobian.adjoint)
    slopes = tensors["setting_slopes"].unflatten(1, (len(ctx.tables.settings), -1))
    return ControlledLinearisation(view, jacobian, None, slopes)


def _independent(ctx: Any, values: Any) -> dict[str, Any]:
    """The case's ZIP loads are no input of their own: the loads' slopes include them."""
    given, follows = named(_ARGUMENTS, values), "zip_load" if ctx.zip_share else None
    return {name: x for name, x in given.items() if name in DIFFERENTIABLE and name != follows}


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(*arguments: Any) -> Any:
        size, handle, tables, _, start, solve_islanded, *given = arguments
        switched = tables.pg_range is not None or any(given[k] is not None for k in _SWITCHING)
        grid = handle, tables.identity, operators.dimensions(tables, switched)
        power_flow = quickest(operators.power_flow, (tables.identity, *given))
        return tuple(power_flow(size, *grid, given, start, solve_islanded, settings.widths(tables)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        known = dict(zip(_ARGUMENTS, inputs, strict=True))
        ctx.tables, ctx.zip_share = known["tables"], known["zip_share"]
        ctx.results, varying = _results(ctx.tables)[: len(output)], _differentiable(ctx.tables)
        known |= zip(ctx.results, output, strict=True)  # a setting replaces the input of its name
        ctx.mark_non_differentiable(*(known[name] for name in ctx.results if name not in varying))
        save(ctx, *map(known.get, _saved(ctx.tables)))

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Tensor | None, ...]:
        given = named(ctx.results, gradients)
        given = {name: given[name] for name in _differentiable(ctx.tables) if name in given}
        found = _linearised(ctx, ctx.saved_tensors).pull(
            given, _independent(ctx, ctx.needs_input_grad)
        )
        return tuple(map(found.get, _ARGUMENTS))

    @staticmethod
    @forward_rule
    def jvp(ctx: Any, saved: list[Any], *tangents: Any) -> tuple[Tensor | None, ...]:
        found = _linearised(ctx, saved).push(
            _independent(ctx, tangents), _differentiable(ctx.tables)
        )
        changes = {
            name: change.contiguous() for name, change in found.items() if change is not None
        }
        for name in ctx.tables.settings:  # torch takes None only for a result without derivatives
            changes.setdefault(name, torch.zeros_like(saved[_SAVED.index(name)]))
        return tuple(map(changes.get, ctx.results))

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], *arguments: Any) -> Any:
        return fold_into_batch(_solve, info.batch_size, dims, arguments)


_solve = entry_point(_Solve)
