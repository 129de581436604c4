"""An SVC on standby gives nothing until its voltage leaves a band. It then regulates for good.

Its fixed susceptance is part of its bus's shunt, asleep or awake.
"""

from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import Array, Ints, namespace, shared_beside, to_host
from sable.errors import CaseError
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.libraries import library
from sable.solving.control import EarlyControl
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.rows import copy_rows, put_rows
from sable.solving.view import Slope, View
from sable.status import CONVERGED, Status

STANDBY = "standby"


class StandbyTables(NamedTuple):
    """Each (n_plant,), with 0 for the other plants."""

    has_standby: Array
    low_vg: Array
    """The set point after a voltage below the band."""
    high_vg: Array


class StandbyState(NamedTuple):
    woken: Array
    """(B, n_plant) int8: -1 if woken by a low voltage, 1 by a high one, and 0 while asleep.

    One that does not run counts as woken. A sleeping plant's voltage is an unknown, which a bus
    without supply must not have.
    """


def sleeping_plants(view: View) -> Array | None:
    """(B, n_plant), in a grid that has SVCs on standby."""
    state = view.state(STANDBY)
    return None if state is None else view.tables.controls[STANDBY].has_standby & (state.woken == 0)


def _released(view: View, state: StandbyState, already: Array | None) -> Array:
    return sleeping_plants(view) if already is None else sleeping_plants(view) | already


def _set_points(view: View, state: StandbyState, vg: Array) -> Array:
    where, tables = library(vg).where, view.tables.controls[STANDBY]
    of_gen = view.tables.plants.of_gen
    woken = state.woken[:, of_gen]
    return where(woken < 0, tables.low_vg[of_gen], where(woken > 0, tables.high_vg[of_gen], vg))


def _set_point_slopes(view: View, state: StandbyState, slopes: list[Slope]) -> list[Slope]:
    """Its own `vg` never counts."""
    usual = ~view.tables.controls[STANDBY].has_standby[view.tables.plants.of_gen]
    return [slope._replace(weight=slope.weight & usual) for slope in slopes]


def _nothing_asleep(view: View, state: StandbyState, extra_q: Array) -> Array:
    """Exactly nothing, and not a mismatch."""
    return library(extra_q).where(sleeping_plants(view), 0, extra_q)


class StandbySvcs(EarlyControl[StandbyState]):
    name = STANDBY
    state_type = StandbyState
    changes: ClassVar = {"released": _released, "vg": _set_points, "extra_q": _nothing_asleep}
    slopes: ClassVar = {"vg": _set_point_slopes}

    def __init__(self, net: Network, plants: Plants, rows: Ints) -> None:
        units = net.standby.take(rows)
        self._gen, self._band, self._plant = units.gen, units.band, plants.of_gen[units.gen]
        low_vg, high_vg = np.zeros((2, len(plants.bus)))
        low_vg[self._plant], high_vg[self._plant] = units.vg.T
        self.tables = StandbyTables(low_vg > 0, low_vg, high_vg)

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        gens, units = net.gens, net.standby
        holding = gens.on & gens.regulates
        rows = np.flatnonzero(holding[units.gen])
        if not len(rows):
            return None
        is_alone = np.bincount(gens.bus, holding)[gens.bus] == 1
        for gen in units.gen[rows][~is_alone[units.gen[rows]]][:1]:
            raise CaseError(
                f"generator {gen + 1} (at bus {net.bus_ids[gens.bus[gen]]}) is on standby, so "
                "no other may regulate from its bus"
            )
        return cls(net, plants, rows)

    def acts_on(self, setup: Setup) -> bool:
        return True

    def start(self, model: Model, setup: Setup) -> StandbyState:
        woken = namespace(setup.like).zeros((setup.size, len(model.plants.bus)), np.int8)
        is_out = ~setup.topology.running[:, self._gen]
        if is_out.any():
            woken[:, shared_beside(woken, self._plant)] = shared_beside(woken, is_out)
        return StandbyState(woken)

    def update(self, point: OperatingPoint, state: StandbyState, rows: Ints) -> Ints:
        # Limits that did not settle leave their last power flow, which an SVC may yet rescue.
        rows = rows[np.isin(point.solution.status[rows], (CONVERGED, Status.UNSETTLED))]
        if not len(rows):
            return rows
        beside_vm = partial(shared_beside, point.solution.vm)
        bus, plant = map(beside_vm, (point.model.net.gens.held_bus[self._gen], self._plant))
        vm, woken = copy_rows((point.solution.vm[:, bus], state.woken), rows)
        band = beside_vm(self._band)
        wakes = (vm > band[:, 1]).astype(np.int8) - (vm < band[:, 0])
        wakes *= woken[:, plant] == 0
        woken[:, plant] += wakes
        put_rows(state, rows, [woken])
        return np.asarray(rows[to_host(wakes.any(axis=1))])
