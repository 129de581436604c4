"""Hold a tile's plants at their reactive limits, or let them go. `limits.py` decides when."""

from typing import NamedTuple

from sable.arrays import Floats, Ints
from sable.backends.cpu.lanes import Lanes, any_lane, join, larger, split, where
from sable.backends.cpu.newton import Job
from sable.backends.cpu.tiles import as_in
from sable.backends.cpu.transfer import load_pairs
from sable.backends.cpu.update import refresh_bus
from sable.backends.cpu.workspace import CpuModel, Workspace
from sable.jit import inlined, subroutine


class Bounds(NamedTuple):
    """Voltages beyond these may not be the operating point, so no bus is switched for them."""

    lowest_vm: Floats
    """(n_bus,)"""
    ends: Ints
    """(2, n): pairs of buses, whose angles differ by `idle_angle` ± `widest_angle` at most."""
    idle_angle: Floats
    widest_angle: Floats


class Switching(NamedTuple):
    """The rule for reactive limits, with the arrays that its answers go to, which start at zero."""

    bus: Ints
    """(n_plant,)"""
    low: Floats
    """(1|B, n_plant): the range of each plant's extra reactive power."""
    high: Floats
    margin: float
    """By how much a plant may pass a limit."""
    voltage_margin: float
    """By how much a limited plant may pass its set point before it returns; infinite for never."""
    bounds: Bounds
    side: Floats
    """(B, n_plant): 1 at the upper limit, -1 at the lower, otherwise 0."""
    held: Floats
    """(B, n_plant): that limit, or 0."""
    round_began: Ints
    """(B,): the steps taken before the last switch."""


@subroutine
def load_plants(model: CpuModel, work: Workspace, rule: Switching, job: Job) -> None:
    """Fill `work.plants`, and hold the plants that a parked scenario had at a limit."""
    plants, scenario = work.plants, work.scenario
    load_pairs(plants.range, model.plant, rule.low, rule.high, scenario)
    load_pairs(plants.limit, model.plant, rule.side, rule.held, scenario)
    load_pairs(plants.watched, model.plant, job.set_point, job.set_point, scenario)
    for plant in range(len(model.plant)):
        i = model.plant[plant]
        plants.given[i], side = work.given[i], split(plants.limit[i])[0]
        if any_lane(side != 0):
            _hold(work, i, side != 0)
            for k in range(len(scenario)):
                work.point.polar[i, 1, k] = job.start.vm[scenario[k], rule.bus[plant]]
            refresh_bus(work.point, i)


@inlined
def wanted_side(work: Workspace, rule: Switching, i: int) -> Lanes:
    """Where the plant in row i belongs, by its voltage and its last reactive power."""
    (low, high), (set_point, q) = split(work.plants.range[i]), split(work.plants.watched[i])
    side, vm = split(work.plants.limit[i])[0], split(work.point.polar[i])[1]
    below = where(low - q > rule.margin, -1, as_in(work.given, 0))
    beyond = where(q - high > rule.margin, 1, below)
    back = side * (vm - set_point) > rule.voltage_margin
    # A plant without a range is at both of its limits, so only its label can be wrong.
    return where(side == 0, beyond, where(back, where(low == high, -side, 0), side))


@subroutine
def switch(model: CpuModel, work: Workspace, rule: Switching, lanes: Lanes) -> bool:
    """Switch the plants of these lanes. Returns whether any went back to its set point."""
    plants, point, returned = work.plants, work.point, False
    for i in model.plant:
        side = split(plants.limit[i])[0]
        wanted = where(lanes, wanted_side(work, rule, i), side)
        changed = wanted != side
        if not any_lane(changed):
            continue
        low, high = split(plants.range[i])
        plants.limit[i] = join((wanted, where(wanted > 0, high, where(wanted < 0, low, 0))))
        _hold(work, i, changed)
        back = changed & (wanted == 0)
        if any_lane(back):
            va, vm = split(point.polar[i])
            point.polar[i] = join((va, where(back, split(plants.watched[i])[0], vm)))
            refresh_bus(point, i)
            returned = True
    return returned


@inlined
def _hold(work: Workspace, i: int, lanes: Lanes) -> None:
    """Bring row i's equations in line with `work.plants.limit`, in these lanes."""
    side, held = split(work.plants.limit[i])
    work.given[i] = join((split(work.given[i])[0], split(work.plants.given[i])[1] - held))
    angle, magnitude = split(work.point.free[i])
    magnitude = where(lanes, side != 0, magnitude)
    work.point.free[i] = join((angle, magnitude))
    work.equations[i] = join((split(work.equations[i])[0], magnitude))


@subroutine
def strained(model: CpuModel, work: Workspace, bounds: Bounds) -> Lanes:
    """The lanes that pass a bound."""
    position, polar = model.plan.position, work.point.polar
    excess = as_in(polar, 0)
    for bus in range(len(position)):
        excess = larger(excess, bounds.lowest_vm[bus] - split(polar[position[bus]])[1])
    for k in range(len(bounds.idle_angle)):
        across = split(polar[position[bounds.ends[0, k]]] - polar[position[bounds.ends[1, k]]])[0]
        excess = larger(excess, abs(across - bounds.idle_angle[k]) - bounds.widest_angle[k])
    return excess > 0
