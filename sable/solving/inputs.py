"""The table of a solve's inputs, and the checks of their shapes and values.

To add an input, give it a row here, a keyword in `Solver.solve` and `PowerFlow.forward`, and its
derivative in `slopes`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sable import physics
from sable.arguments import plain_numbers
from sable.arrays import Array, Bools, Ints, namespace, take_rows, to_host
from sable.errors import InputError, SableError, SableWarning, some_of, warn
from sable.grid.busbars import source_row
from sable.grid.circuit import Circuit, Parameters
from sable.grid.inverters import not_rising
from sable.grid.labels import check_plain
from sable.grid.network import Network
from sable.grid.plants import Roles
from sable.grid.ties import as_loaded
from sable.libraries import library

# A little above 1, so that a central difference can be taken at a closed branch.
_MOST_CLOSED = 1.01

_WHOLE_TURN, _WIDEST_SHIFT = 2 * np.pi, np.pi / 2


class Input(NamedTuple):
    item: str | None
    """It has a value for each "bus", "generator", "branch" or curve, or with None just one."""
    unit: str = "pu"
    """In files: "MW", "MVAr", "deg", "pu", or "share", which may also be a boolean.
    With "row" it lists items, and -1 means none."""
    column: str | None = None
    """Its name in a file's header."""
    case: Callable[[Network], Array] | None = None
    """Its value when it is left out."""
    parts: tuple[int | str, ...] = ()
    """The shape of one item's value. A length that depends on the grid is named, as `item` is."""
    set_point: bool = False
    """A model's output, so that half precision would spoil it."""
    read_later: bool = False
    """Fields or derivatives need it after the solve, so a solved batch keeps a copy."""
    in_jacobian: bool = False
    """The Jacobian depends on it, and not only on the voltages that it leads to."""

    def shape(self, counts: "Counts") -> tuple[int, ...]:
        """Of one scenario's values."""
        if self.item is None:
            return ()
        shape = [counts.get(self.item, 0)]
        for axis in self.parts:
            shape.append(counts.get(axis, 0) if isinstance(axis, str) else axis)
        return tuple(shape)

    def per_unit(self, net: Network) -> float:
        """How many of `unit` make one of the units that Python takes."""
        return file_scale(net, self.unit)


def file_scale(net: Network, unit: str) -> float:
    """How many of a file's unit make 1 per unit, or one radian."""
    return {"MW": net.base_mva, "MVAr": net.base_mva, "deg": 180 / np.pi}.get(unit, 1.0)


def _parameter(item: str, unit: str, column: str, case: Any, set_point: bool = False) -> Input:
    return Input(item, unit, column, case, (), set_point, read_later=True, in_jacobian=True)


def _curve(table: str, column: str, unit: str) -> Input:
    kind = table.replace("_", "/")

    def case(net: Network) -> Array:
        return getattr(getattr(net, table), column)

    in_files = f"{table}_share" if column == "share" else f"{table}_{column}_{unit.lower()}"
    return Input(f"{kind} curve", unit, in_files, case, (f"{kind} point",), True, read_later=True)


INPUTS = {
    "pd": Input("bus", "MW", "pd_mw", lambda net: net.pd),
    "qd": Input("bus", "MVAr", "qd_mvar", lambda net: net.qd),
    "pg": Input("generator", "MW", "pg_mw", lambda net: net.pg, set_point=True, read_later=True),
    "qg": Input(
        "generator", "MVAr", "qg_mvar", lambda net: net.gens.qg, set_point=True, read_later=True
    ),
    "vg": Input("generator", "pu", "vg_pu", lambda net: net.vg, set_point=True),
    "zip_load": Input("bus", "MW", parts=(2, 2), read_later=True, in_jacobian=True),
    "r": _parameter("branch", "pu", "r_pu", lambda net: net.r),
    "x": _parameter("branch", "pu", "x_pu", lambda net: net.x),
    "b": _parameter("branch", "pu", "b_pu", lambda net: net.b),
    "g": _parameter("branch", "pu", "g_pu", lambda net: net.branches.g),
    "tap": _parameter("branch", "pu", "tap", lambda net: net.tap, set_point=True),
    "tap_to": _parameter("branch", "pu", "tap_to", lambda net: np.ones(net.n_branch), True),
    "shift": _parameter("branch", "deg", "shift_deg", lambda net: net.shift, set_point=True),
    "closed": _parameter("branch", "share", "closed", lambda net: net.branches.on.astype(float)),
    "gs": _parameter("bus", "MW", "gs_mw", lambda net: net.gs),
    "bs": _parameter("bus", "MVAr", "bs_mvar", lambda net: net.bs),
    "outage": Input("branch", "row", "outage"),
    "gen_outage": Input("generator", "row", "gen_outage"),
    "rating_scale": Input(
        "branch", "pu", "rating_scale", lambda net: np.ones(net.n_branch), read_later=True
    ),
    "pg_min": Input("generator", "MW", "pg_min_mw", lambda net: net.gens.pg_min, read_later=True),
    "pg_max": Input("generator", "MW", "pg_max_mw", lambda net: net.gens.pg_max, read_later=True),
}
CURVE_INPUTS = {
    "volt_var_vm": _curve("volt_var", "vm", "pu"),
    "volt_var_q": _curve("volt_var", "q", "MVAr"),
    "volt_watt_vm": _curve("volt_watt", "vm", "pu"),
    "volt_watt_share": _curve("volt_watt", "share", "pu"),
}
"""The points of the inverters' curves. A grid without such curves has no value for them."""
INPUTS |= CURVE_INPUTS
BUSBAR = "busbar"
INPUTS[BUSBAR] = Input(
    "terminal",
    "share",
    "busbar",
    lambda net: np.zeros(len(as_loaded(net).terminals)),
    read_later=True,
)
ACTIVE_LIMITS = ("pg_min", "pg_max")
LIMITS = ("rating_scale", *ACTIVE_LIMITS)
"""A scenario's own limits. Like the `PARAMETERS`, one that is left out stays out of `Inputs`."""
OUTAGES = tuple(name for name, row in INPUTS.items() if row.unit == "row")
DISCRETE = (*OUTAGES, BUSBAR)
"""These hold integers, stay on the host, and become part of the topology."""
DIFFERENTIABLE = tuple(name for name in INPUTS if name not in (*DISCRETE, *ACTIVE_LIMITS))
PARAMETERS = tuple(name for name in INPUTS if name in Parameters._fields)
"""The grid's own inputs. One that is left out stays out of `Inputs`, so that it costs nothing."""
IN_JACOBIAN = tuple(name for name, row in INPUTS.items() if row.in_jacobian)
_UNSEEN_BY_BACKENDS = frozenset({"pg", "qg", "vg", "closed", *LIMITS, *CURVE_INPUTS})
CHANGES = {name: Input(INPUTS[name].item, parts=INPUTS[name].parts) for name in DIFFERENTIABLE}
"""The rows for changes of inputs, which are no set points and may be any number."""

Inputs: TypeAlias = dict[str, Array]
"""By name, each with one row or a row for each scenario: float64, or integers if `DISCRETE`."""

Counts: TypeAlias = Mapping[str, int]
"""How many the grid has of each item."""


_LAST_BUSBARS = "second busbars after the last other bus"


def counts_of(net: Network) -> Counts:
    return {"bus": net.n_bus, "generator": net.n_gen, "branch": net.n_branch}


def axes_of(net: Network) -> Counts:
    """`counts_of`, and the lengths of the further axes that the grid's inputs have."""
    counts = {**counts_of(net), "terminal": len(as_loaded(net).terminals)}
    if counts["terminal"]:
        counts[_LAST_BUSBARS] = net.n_bus - 1 - int(np.flatnonzero(net.buses.busbar_of < 0)[-1])
    for kind, curves in (("volt/var", net.volt_var), ("volt/watt", net.volt_watt)):
        if curves.vm.size:
            counts[f"{kind} curve"], counts[f"{kind} point"] = curves.vm.shape
    return counts


def parameters_of(inputs: Mapping[str, Array]) -> Parameters | None:
    given = {name: inputs[name] for name in PARAMETERS if name in inputs}
    return Parameters(**given) if len(given) else None


def checked_inputs(
    net: Network,
    given: Mapping[str, Any],
    adopt: Callable[[Any], Array] = np.asarray,
    table: Mapping[str, Input] = INPUTS,
    counts: Counts | None = None,
) -> Inputs:
    """A user's arrays as contiguous `Inputs`, without those that are None.

    `adopt` is a backend's. Outages go to the host; other arrays stay where they are.
    A caller that has `axes_of(net)` passes them as `counts`.
    """
    counts, inputs = counts or axes_of(net), {}
    for name, value in given.items():
        if name not in table:
            raise InputError(f"expected one of {', '.join(table)}, not {name!r}")
        if value is None:
            continue
        row = table[name]
        if type(value) is np.ndarray and value.dtype == np.float64:  # only its shape can be wrong
            array = batched(counts, name, row, value, "f")
        else:
            array = checked_array(net, name, row, value, adopt)
        if row.unit == "row":
            inputs[name] = checked_rows(counts, name, to_host(array))
        elif name == BUSBAR:
            inputs[name] = checked_busbars(to_host(array))
        elif name == "closed" and array.dtype == bool and given.get(BUSBAR) is not None:
            inputs[name] = array  # See `Parameters.closed`.
        else:
            inputs[name] = namespace(array).ascontiguousarray(array, dtype=np.float64)
    return inputs


def checked_array(
    net: Network, name: str, row: Input, value: Any, adopt: Callable[[Any], Array] = np.asarray
) -> Array:
    """One input with a batch axis, in its own type and not copied."""
    check_plain(net, name, value)
    try:
        array = adopt(plain_numbers(value))
    except SableError:
        raise
    except (TypeError, ValueError, RuntimeError, BufferError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    if row.set_point and array.dtype == np.float16:
        warn_of_half_precision(name, "float16")
    return batched(axes_of(net), name, row, array, array.dtype.kind)


def batched(counts: Counts, name: str, row: Input, array: Array, kind: str) -> Array:
    """An array or tensor with a batch axis, if its shape fits and so does NumPy's `dtype.kind`."""
    found = tuple(array.shape)
    if row.unit == "row":
        if (kind not in "iu" and 0 not in found) or len(found) > 2:
            raise InputError(
                f"{name} must hold integer {row.item} rows in shape (batch,) or (batch, k), "
                f"but holds {array.dtype} in shape {found}"
            )
        return array if len(found) == 2 else array.reshape(-1, 1)
    if kind not in ("fiub" if row.unit == "share" else "fiu"):
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    shape = row.shape(counts)
    if name == BUSBAR and not shape[0]:
        raise InputError("busbar was given, but the grid has no terminals; use net.with_busbars")
    if name in INPUTS and row.item == "bus" and counts.get(_LAST_BUSBARS):
        array = _with_empty_busbars(array, shape, counts[_LAST_BUSBARS])
        found = tuple(array.shape)
    if found == shape:
        return array[None]
    if row.parts and isinstance(row.parts[0], str):
        if not shape[0]:
            raise InputError(f"{name} was given, but the grid has no {row.item}")
        if found in (shape[1:], (1, *shape[1:])) or found[1:] == (1, *shape[1:]):
            one_for_all = array.reshape(-1, 1, *shape[1:])
            return library(array).broadcast_to(one_for_all, (len(one_for_all), *shape))
    if found[1:] != shape:
        hint = "; the batch axis comes first" if found[:-1] == shape else ""
        raise InputError(
            f"{name} must have shape {shape} or (batch, {', '.join(map(str, shape))}), with one "
            f"value for each {row.item or 'scenario'}, but has shape {found}{hint}"
        )
    return array


def _with_empty_busbars(array: Array, shape: tuple[int, ...], count: int) -> Array:
    """Loads and shunts that were made for the grid before `with_busbars` serve it still."""
    if tuple(array.shape[-len(shape) :]) != (shape[0] - count, *shape[1:]):
        return array
    xp, columns = library(array), array.swapaxes(0, -len(shape))
    padded = xp.concatenate([columns, xp.zeros_like(columns[:count])])
    return padded.swapaxes(0, -len(shape))


def checked_rows(counts: Counts, name: str, rows: Ints) -> Ints:
    """A copy of (1|B, k) outages, if they all exist."""
    item = str(INPUTS[name].item)
    for scenario, k in np.argwhere((rows < -1) | (rows >= counts[item]))[:1]:
        raise InputError(
            f"{name} names {item} row {rows[scenario, k]} in scenario {scenario}, "
            f"but rows run from 0 to {counts[item] - 1}, and -1 means none"
        )
    return rows.astype(np.int64)


def checked_busbars(busbar: Array, first: int = 0) -> Ints:
    """A copy of (1|B, n_terminal) numbers of busbars, in the scenarios from number `first` on."""
    is_second = busbar == 1
    if np.count_nonzero(is_second) != np.count_nonzero(busbar):
        scenario, terminal = np.argwhere(~is_second & (busbar != 0))[0]
        raise InputError(
            f"busbar is {busbar[scenario, terminal]:g} for terminal {terminal} in scenario "
            f"{first + scenario}, but a substation's busbars are 0 and 1"
        )
    return np.ascontiguousarray(is_second).view(np.int8)


def batch_size(arrays: Mapping[str, Array]) -> int:
    """The number of scenarios. An array with one row serves them all."""
    size = 1
    for array in arrays.values():
        if size == 1:
            size = array.shape[0]
        elif array.shape[0] != 1 and array.shape[0] != size:
            sizes = [f"{name} has {x.shape[0]}" for name, x in arrays.items() if x.shape[0] != 1]
            raise InputError(f"the inputs differ in their number of scenarios: {', '.join(sizes)}")
    return size


def warn_of_half_precision(name: str, dtype: str) -> None:
    step = {"float16": 2**-10, "bfloat16": 2**-7}.get(dtype, 2**-3)
    warn(
        f"{name} is in half precision ({dtype}), which near 1 pu moves in steps of {step:.1g} pu; "
        "compute set points in float32 or float64, outside autocast",
        SableWarning,
    )


def invalid_rows(given: Inputs, roles: Roles) -> Array | None:
    """(1|B,) beside the inputs: the scenarios with a fault that a backend would not see."""
    valid = None
    for name in _UNSEEN_BY_BACKENDS.intersection(given):
        fits = _fits(name, given[name], roles).all(axis=tuple(range(1, given[name].ndim)))
        valid = fits if valid is None else valid & fits
    return None if valid is None else ~valid


def why_invalid(net: Network, inputs: Inputs, roles: Roles, row: int) -> str:
    """The first fault of one scenario, or "" if none is found."""
    rows = np.array([row])
    own = {name: to_host(take_rows(values, rows)) for name, values in inputs.items()}
    roles = Roles(*(to_host(take_rows(table, rows)) for table in roles))
    for name, values in own.items():
        for place in np.argwhere(~_fits(name, values, roles)[0])[:1]:
            item = f"{INPUTS[name].item} row {place[0]}"
            return f"{name} is {values[0][tuple(place)]:g} in {item}"
    short = physics.is_short(own.get("r", net.r), own.get("x", net.x))
    for branch in np.flatnonzero(short & (own.get("closed", net.branches.on) > 0))[:1]:
        return f"branch row {source_row(net, branch)} is closed, but its r and x are zero"
    return ""


def _fits(name: str, values: Array, roles: Roles) -> Array:
    if values.dtype == bool:
        return namespace(values).ones((1, 1), bool)
    finite = namespace(values).isfinite(values)
    if name == "vg":
        return finite & ((values > 0) | (roles.sets_voltage == 0))
    if name == "closed":
        return (values >= 0) & (values <= _MOST_CLOSED)
    if name == "volt_watt_share":
        return (values >= 1 - _MOST_CLOSED) & (values <= _MOST_CLOSED)
    if name in ACTIVE_LIMITS:
        return values == values  # They may be infinite, but not NaN.
    return finite & (values > 0) if name in ("tap", "tap_to", "rating_scale") else finite


def check_branches(circuit: Circuit, given: Inputs, has_isolated_buses: bool) -> None:
    """Refuse or warn of what would be wrong for the whole call."""
    if "shift" in given:
        shift = given["shift"]
        far = abs(shift - circuit.case.shift) > _WIDEST_SHIFT
        if far.any():
            _complain_of_degrees(to_host(shift), to_host(far))
    if "closed" in given and has_isolated_buses:
        vain = to_host((given["closed"] > 0).any(axis=0) & (circuit.closable == 0))
        rows = np.flatnonzero(vain)
        if len(rows):
            message = f"closed cannot close branch row {some_of(rows)}, at an isolated bus"
            warn(message, SableWarning)


def check_curves(given: Inputs, controls: bool, first: int = 0) -> None:
    """Refuse curves that would not act or are none, in the scenarios from number `first` on."""
    for name in sorted(given.keys() & CURVE_INPUTS.keys()):
        if not controls:
            raise InputError(f"{name} has no effect, as curves act only with controls=True")
        points = given[name]
        if name.endswith("_vm") and (points[..., 1:] <= points[..., :-1]).any():
            points = to_host(points)
            scenario, curve, _ = np.argwhere(np.diff(points) <= 0)[0]
            raise InputError(
                f"{name} {not_rising(points[scenario, curve])} "
                f"in curve {curve} of scenario {first + scenario}"
            )


def refuse_degrees(net: Network, shift: Array, first: int) -> None:
    """What `check_branches` would refuse, for a study's scenarios from number `first` on."""
    far = (abs(shift) > _WHOLE_TURN) & (abs(shift - net.shift) > _WIDEST_SHIFT)
    if far.any():
        _complain_of_degrees(shift, far, first)


def _complain_of_degrees(shift: Array, far: Bools, first: int = 0) -> None:
    sizes = np.where(far & np.isfinite(shift), abs(shift), -1)
    if sizes.max() < 0:
        return
    scenario, branch = np.unravel_index(sizes.argmax(), sizes.shape)
    message = (
        f"shift is {shift[scenario, branch]:g} for branch row {branch} "
        f"in scenario {first + scenario}, which looks like degrees; "
        "Sable takes radians, so use np.radians"
    )
    if sizes.max() > _WHOLE_TURN:
        raise InputError(message)
    warn(message, SableWarning)
