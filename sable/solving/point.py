"""A batch before its solve and after it. `Result` and the layer's `Output` show the second."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, beside, namespace, on_device, take_rows
from sable.backends.seam import Balance, Point, Solution
from sable.grid.plants import Roles
from sable.libraries import mapped
from sable.solving.derivatives import Linearisation
from sable.solving.fallbacks import Ladder, all_converged, take_solution
from sable.solving.fields import View, lost_power
from sable.solving.followers import setting_slopes
from sable.solving.following import ControlledLinearisation
from sable.solving.inputs import INPUTS, Inputs
from sable.solving.linearised import Linearised
from sable.solving.regulation.groups import Groups
from sable.solving.topology import Topology
from sable.status import CONVERGED

if TYPE_CHECKING:
    from sable.solving.engine import Engine

# What stands in for a voltage that is not known, wherever a NaN would spread.
PLACEHOLDER_VA, PLACEHOLDER_VM = 0.0, 1.0


class Setup(NamedTuple):
    """All that decides a batch's answer but its start. Arrays have one row or `size` rows.

    Those typed `Array`, with `inputs` and `roles`, are all on the host or all on the device.
    """

    size: int
    inputs: Inputs
    """With the case's values filled in, and without the outages, which are in `topology`."""
    zip_share: bool
    """Whether `inputs["zip_load"]` is the case's shares of the loads, and so grows with them."""
    topology: Topology
    roles: Roles
    balance: Balance | None
    refusal: Ints
    """(1|B,): the status of a scenario that is not to be solved, otherwise 0."""
    follows: Inputs | None = None
    """For each input that devices have changed: its derivative in the value that was given."""
    positions: Floats | None = None
    """(B, n_device) with `controls=True`, for the devices of `Regulators`."""
    hunting: Bools | None = None
    """(B, n_device): those that found no rest."""
    holding: Bools | None = None
    """(B, n_device): the continuous ones that hold a target, and so move with every input."""
    limited: Ints | None = None
    """(B, n_plant) int8: 1 at the upper reactive limit, -1 at the lower, otherwise 0."""
    limit_q: Array | None = None
    """(B, n_plant): the limit at which a plant is held, taken at a voltage of 1; otherwise 0."""
    p_limited: Ints | None = None
    """(B, n_gen) int8: 1 at Pmax, -1 at Pmin, otherwise 0."""
    groups: Groups | None = None
    """Who regulates which bus, in a grid with remote regulation."""
    invalid: Array | None = None
    """(1|B,): scenarios for the backend to refuse, as reading this would make the host wait."""
    switched_apart: bool = False
    """The seam's `Batch.switched_apart`, which stays true of any subset."""

    def limits(self) -> tuple[Ints, Array]:
        """`limited` and `limit_q`, where reactive limits are known to be enforced."""
        assert self.limited is not None
        return self.limited, self.limit_q

    def take(self, rows: Ints) -> "Setup":
        return mapped(self, lambda array: take_rows(array, rows))._replace(size=len(rows))


class OperatingPoint(NamedTuple):
    """A solved batch. Failed rows and buses without supply may hold anything in `solution`."""

    engine: "Engine"
    setup: Setup
    """As the controls left it."""
    solution: Solution
    doubtful: Bools
    """(B,): converged, but probably not to the state in which the grid would operate."""

    @property
    def converged(self) -> Bools:
        return np.asarray(self.solution.status == CONVERGED)

    @property
    def has_trouble(self) -> bool:
        """Whether any scenario has failed or is doubtful."""
        return not all_converged(self.solution) or bool(np.count_nonzero(self.doubtful))

    @property
    def is_whole(self) -> bool:
        """Whether every bus of every scenario has a solved voltage, so `fill` has nothing to do."""
        intact = self.setup.topology.kind is self.engine.switchboard.intact.kind
        return intact and self.engine.tables.stored is None and all_converged(self.solution)

    @property
    def lost(self) -> Bools:
        """(1|B, n_bus): supplied in the case, but not in the scenario."""
        return self.engine.switchboard.lost_buses(self.setup.topology)

    def lost_power(self, rows: Ints) -> list[Array]:
        """`fields.lost_power` of these scenarios, without the cost of a whole `view`."""
        topology, vm = self.setup.topology, self.solution.vm
        inputs = {name: take_rows(self.setup.inputs[name], rows) for name in ("pd", "pg")}
        energised, stranded = (
            beside(vm, take_rows(mask, rows)) for mask in (topology.energised, topology.stranded)
        )
        view = View(self.engine.place(vm, self.engine.tables), inputs, None, vm, None)
        return lost_power(view._replace(energised=energised, stranded=stranded))

    def take(self, rows: Ints) -> "OperatingPoint":
        """These scenarios, with a solution of their own."""
        solution = take_solution(self.solution, rows)
        return OperatingPoint(self.engine, self.setup.take(rows), solution, self.doubtful[rows])

    def detached(self) -> "OperatingPoint":
        """With copies of the inputs that are read later, as the caller may reuse its arrays.

        A batch with a scenario to diagnose keeps them all.
        """
        keeps_all = self.has_trouble
        case = self.engine.place(self.solution.vm, self.engine.tables).case
        inputs = {
            name: array if array is case.get(name) else array.copy()
            for name, array in self.setup.inputs.items()
            if keeps_all or INPUTS[name].read_later
        }
        setup = self.setup._replace(inputs=inputs)
        return OperatingPoint(self.engine, setup, self.solution, self.doubtful)

    def blank(self, values: Array, placeholder: float = np.nan) -> Array:
        """Overwrite the rows of failed scenarios, in place."""
        if not all_converged(self.solution):
            values[beside(values, np.flatnonzero(~self.converged))] = placeholder
        return values

    def fill(self, values: Array, placeholder: float, at_plants: bool = False) -> Array:
        """As `blank`, and also the columns of the buses, or plants, that have no supply."""
        if self.is_whole:
            return values
        engine, topology = self.engine, self.setup.topology
        if on_device(values) and topology.kind is engine.switchboard.intact.kind:
            tables = engine.place(values, engine.tables)  # whose mask is there already
            supplied = tables.at_plants.take(tables.energised) if at_plants else tables.energised
            namespace(values).copyto(values, placeholder, where=~supplied)
        elif (
            dead := ~topology.energised[:, engine.plants.bus if at_plants else slice(None)]
        ).any():
            places = np.divmod(np.flatnonzero(dead), dead.shape[1])  # far quicker than `nonzero`
            rows, columns = (beside(values, each) for each in places)
            values[slice(None) if len(dead) == 1 else rows, columns] = placeholder
        return self.blank(values, placeholder)

    def view(self) -> View:
        engine, setup, solution = self.engine, self.setup, self.solution
        tables, topology = engine.place(solution.vm, engine.tables), setup.topology
        view = View(
            *(tables, setup.inputs, solution.va, solution.vm, tables.available, setup.roles),
            extra_p=solution.extra_p,
            extra_q=solution.extra_q,
            energised=tables.energised,
            zip_share=setup.zip_share,
            follows=setup.follows,
        )
        if topology.outage.size or not engine.switchboard.keeps_generators(topology):
            view = view._replace(
                available=beside(solution.vm, engine.switchboard.available(topology)),
                energised=beside(solution.vm, topology.energised),
                stranded=beside(solution.vm, topology.stranded),
            )
        if setup.limited is not None:
            view = view._replace(limited=beside(solution.vm, setup.limited))
        if setup.p_limited is not None:
            view = view._replace(p_limited=beside(solution.vm, setup.p_limited))
        if engine.members and setup.groups:
            holds = engine.members.held_by(setup.groups, setup.limited)
            view = view._replace(holds=beside(solution.vm, holds))
        return view

    def linearised(
        self, ladder: Ladder | None = None, refine: bool = True, strict: bool = True
    ) -> Linearisation:
        """Its derivatives. Failed scenarios have none: what comes out for them means nothing."""
        engine, setup, solution = self.engine, self.setup, self.solution
        va = self.fill(solution.va.copy(), PLACEHOLDER_VA)
        vm = self.fill(solution.vm.copy(), PLACEHOLDER_VM)
        converged = beside(vm, self.converged[:, None])
        point = Point(va, vm, engine.conditions_of(setup))
        inner = Linearised(
            ladder or engine.ladder, point, setup.balance, self.converged, refine, strict
        )
        view = self.view()._replace(va=va, vm=vm, converged=converged)
        parts = view, engine.regulated(inner, setup.groups, setup.limited), engine.flows(vm)
        if setup.holding is None or not setup.holding.any():
            return Linearisation(*parts)
        return ControlledLinearisation(*parts, beside(vm, setting_slopes(engine.regulators, setup)))
