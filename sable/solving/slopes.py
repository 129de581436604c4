"""The explicit derivatives: how each input disturbs a power flow, and how each output follows it.

Each is written once, as a list of `Slope`s, and `derivatives` runs it forward or transposed. They
lead to and from these quantities at the buses, which `jacobian` relates to each other:

    p, q              injected power: generation less load, at unchanged voltages
    held              the voltage magnitudes that generators hold
    va, vm            the solved voltages
    more_p, more_q    the power that generators give beyond their schedule

A control amends them through its `slopes`.
"""

from collections.abc import Callable, Container
from typing import NamedTuple

from sable import physics
from sable.arrays import Array
from sable.branches import (
    FLOWS,
    admittances,
    branch_flows,
    end_voltages,
    flows_and_loading,
    loading_of,
    squared_loadings,
)
from sable.grid.plants import reactive_outputs
from sable.libraries import Dual, library
from sable.solving.inputs import CURVE_INPUTS
from sable.solving.ties import largest, slopes_as_solved
from sable.solving.view import Slope, View, reactive_sharing


class Summed(NamedTuple):
    """Like an `Attachment`, for many values that all add into one."""

    axes: tuple[int, ...]

    def take(self, values: Array) -> Array:
        return values[(..., *[None] * len(self.axes))]

    def add(self, values: Array) -> Array:
        return values.sum(self.axes)


def input_slopes(
    view: View, name: str, wanted: Container[str], as_given: bool = True
) -> list[Slope]:
    """What this input does to the `wanted` quantities and outputs, at unchanged voltages.

    Unless `as_given`, they are the slopes in the value that the controls made of it.
    """
    slopes = _INPUTS[name](view, name, wanted)
    if as_given and view.controls:
        slopes = view.amended(name, slopes)
        if name == "pg":
            slopes = view.amended("schedule", slopes)
    if view.tables.ties is not None:
        slopes = slopes_as_solved(view.tables.ties, name, slopes)
    return [slope for slope in slopes if slope.other in wanted]


def _load(view: View, name: str, wanted: Container[str]) -> list[Slope]:
    part, growth = int(name == "qd"), 1.0
    if view.zip_share:
        share = view.tables.zip_share[:, :, part]  # type: ignore[index]
        growth = growth + physics.zip_excess(share[:, 0], share[:, 1], view.vm)
    slopes = [Slope("pq"[part], -growth)]
    if name == "pd" and "lost_load" in wanted and view.stranded is not None:
        slopes.append(Slope("lost_load", view.cut_off(), writes=Summed((-1,))))
    return slopes


def _zip_load(view: View, name: str, wanted: Container[str]) -> list[Slope]:
    first, second = view.tables.identity[0], view.tables.identity[1]
    excess = physics.zip_excess(first[:, None], second[:, None], view.vm[..., None, None])
    parts = Summed((-2, -1))
    return [Slope("p", excess * -first, writes=parts), Slope("q", excess * -second, writes=parts)]


def _active_schedule(view: View, name: str, wanted: Container[str]) -> list[Slope]:
    running = view.roles.running
    slopes = [Slope("p", running, writes=view.tables.at_generators), Slope("pg", running)]
    if view.stranded is not None:
        slopes.append(Slope("lost_generation", view.stranded, writes=Summed((-1,))))
    return slopes


def _reactive_schedule(view: View, name: str, wanted: Container[str]) -> list[Slope]:
    fixed = view.roles.running - view.roles.regulating
    if view.tables.plants.fixed_range is not None:
        fixed = fixed * (view.tables.plants.fixed_output(view.inputs["qg"]) == view.inputs["qg"])
    return [Slope("q", fixed, writes=view.tables.at_generators), Slope("qg", fixed)]


def _set_point(view: View, name: str, wanted: Container[str]) -> list[Slope]:
    rules = view.converged & (view.roles.sets_voltage > 0)
    released = view.changed("released", None)
    if released is not None:
        rules = rules & ~released[:, view.tables.plants.of_gen]
    return [Slope("held", rules, writes=view.tables.at_generators)]


def _shunt(view: View, name: str, wanted: Container[str]) -> list[Slope]:
    squared = view.vm * view.vm
    return [Slope("p", -squared) if name == "gs" else Slope("q", squared)]


def _branch(view: View, name: str, wanted: Container[str]) -> list[Slope]:
    """Flows are linear in the admittances, so the admittances' slopes give those of the flows."""
    tables, at = view.tables.flows, view.finite().flow_point()
    own = tables.circuit.completed(at.parameters)
    varied = at._replace(parameters=own._replace(**{name: Dual(getattr(own, name), 1.0)}))
    changes = [[getattr(part, "slope", 0.0) for part in y] for y in admittances(tables, varied)]
    voltages = end_voltages(tables, at)
    flows = [flow * at.available for flow in branch_flows(changes, *voltages)]
    slopes = [Slope(other, flow) for other, flow in zip(FLOWS, flows, strict=False)]
    for end, p, q in zip(view.tables.at_ends, flows[::2], flows[1::2], strict=True):
        slopes += [Slope("p", -p, writes=end), Slope("q", -q, writes=end)]
    if "loading" in wanted:
        moving = map(Dual, branch_flows(admittances(tables, at), *voltages), flows)
        xp, squared = library(view.vm), largest(squared_loadings(tables, view.vm, tuple(moving)))
        loading = xp.sqrt(squared.value)
        slope = at.rerated(squared.slope / (2 * loading + (loading == 0)))
        if name == "closed":  # An open branch can only close, and its flows then grow from zero.
            slope = xp.where(own.closed == 0, loading_of(tables, at, tuple(flows)), slope)
        slopes.append(Slope("loading", slope))
    return slopes


def _rating_scale(view: View, name: str, wanted: Container[str]) -> list[Slope]:
    if "loading" not in wanted:
        return []
    at = view.finite().flow_point()
    return [Slope("loading", -at.rerated(flows_and_loading(view.tables.flows, at)[-1]))]


SHOWN_QG = "shown qg"
"""No real input: it changes the output qg, and the ties' flows with it, but injects nothing."""

HELD_VM = "held vm"
"""No real input: the voltage at which a linked device holds its bus."""

_INPUTS: dict[str, Callable[[View, str, Container[str]], list[Slope]]] = {
    "pd": _load,
    "qd": _load,
    "pg": _active_schedule,
    "qg": _reactive_schedule,
    "vg": _set_point,
    "zip_load": _zip_load,
    **dict.fromkeys(("gs", "bs"), _shunt),
    **dict.fromkeys(("r", "x", "b", "g", "tap", "tap_to", "shift", "closed"), _branch),
    "rating_scale": _rating_scale,
    **dict.fromkeys(CURVE_INPUTS, lambda view, name, wanted: []),  # Their control adds the slopes.
    SHOWN_QG: lambda view, name, wanted: [Slope("qg", 1.0)],
    HELD_VM: lambda view, name, wanted: [Slope("held", 1.0)],
}


def output_slopes(view: View, name: str) -> list[Slope]:
    """How this output follows the solution. The flows' slopes come from behind the seam."""
    tables = view.tables
    if name == "extra_p":
        return [Slope("more_p", view.converged, reads=tables.at_plants)]
    if name == "pg":
        share = Slope("more_p", view.roles.p_share, reads=tables.at_generators)
        return view.amended("output pg", [share])
    if name not in ("extra_q", "qg"):
        return view.amended(f"output {name}", [])
    of_plants = view.amended("extra_q", [Slope("more_q", view.converged, reads=tables.at_plants)])
    if name == "extra_q":
        return of_plants
    # Each generator takes its share of whatever its plant follows.
    more = Dual(view.extra_q, library(view.extra_q).ones_like(view.extra_q))
    share = reactive_outputs(*reactive_sharing(view), 0.0, more).slope
    slopes = [Slope("more_q", share, reads=tables.at_generators)]
    for added in of_plants[1:]:
        weight = share * added.weight[:, tables.plants.of_gen]
        slopes.append(Slope(added.other, weight, reads=tables.at_generators))
    return view.amended("fixed_q", slopes)


def with_pins(view: View, name: str, slopes: list[Slope], pinned: Array) -> list[Slope]:
    """An output's slopes where shunts hold these buses, and so give all `more_q` there."""
    if name == "bs":
        return [*slopes, Slope("more_q", pinned / library(view.vm).where(pinned, view.vm, 1) ** 2)]
    return [s.times(~s.reads.take(pinned)) if s.other == "more_q" else s for s in slopes]


def flow_slopes(view: View, name: str) -> list[Slope]:
    """How pf, qf, pt or qt follows the voltages at the branch's ends."""
    tables, at, slopes = view.tables.flows, view.finite().flow_point(), []
    y, voltages = admittances(tables, at), end_voltages(tables, at)
    for end, ((e, f), place) in enumerate(zip(voltages, view.tables.at_ends, strict=True)):
        vm = place.take(at.vm)
        for other, (de, df) in (("va", (-f, e)), ("vm", (e / vm, f / vm))):
            ends = [*voltages[:end], (Dual(e, de), Dual(f, df)), *voltages[end + 1 :]]
            flow = branch_flows(y, *ends)[FLOWS.index(name)]
            slopes.append(Slope(other, flow.slope * at.available, reads=place))
    return slopes
