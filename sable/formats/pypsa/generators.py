"""Generator rows, and which of them hold a voltage or balance their island."""

from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.formats.pypsa.components import Components
from sable.formats.pypsa.injections import Port, generation
from sable.grid.tables import GeneratorKind, Generators


def read_generators(
    parts: dict[str, Components], ports: list[Port], island: Ints, live: Bools, base_mva: float
) -> Generators:
    """`island` labels the buses, and `live` says which take part."""
    own, own_bus = parts["generators"], ports[0].bus
    running = own.active & live[own_bus]
    is_slack, regulates = _controls(own, own_bus, running, island)
    first_buses = np.unique(island, return_index=True)[1]
    unbalanced = live[first_buses] & ~np.isin(island[first_buses], island[own_bus[running]])
    added = first_buses[unbalanced]
    remark = "its island has no generator, so this bus is the slack"
    parts["buses"].mention(np.isin(np.arange(len(live)), added), remark)

    def rows(column: Any, for_added: Any) -> Any:
        values = [
            np.broadcast_to(column(port), len(port.components))[port.chosen] for port in ports
        ]
        return np.concatenate([*values, np.full(len(added), for_added)])

    def with_others(values: Bools) -> Bools:
        others = sum(len(port.bus) for port in ports[1:])
        return np.concatenate([values, np.zeros(others, bool), np.ones(len(added), bool)])

    bus = np.concatenate([*(port.bus for port in ports), added])
    pg, qg = (
        np.append(generation(ports, name)[0], np.zeros(len(added))) / base_mva
        for name in ("p_set", "q_set")
    )
    limits = [_limit(own, name, default) for name, default in (("p_min_pu", 0), ("p_max_pu", 1))]
    pg_min, pg_max = pg.copy(), pg.copy()
    pg_min[: len(own)], pg_max[: len(own)] = np.sort(limits, axis=0) / base_mva
    pg_min[len(bus) - len(added) :], pg_max[len(bus) - len(added) :] = -np.inf, np.inf
    holds = with_others(regulates)
    leads = with_others(_first_in(own_bus, regulates, preferring=is_slack))
    return Generators(
        bus=bus,
        on=rows(lambda port: port.components.active, True),
        regulates=holds,
        pg=pg,
        qg=qg,
        vg=parts["buses"].over_time("v_mag_pu_set", 1)[0, bus],
        pg_min=pg_min,
        pg_max=pg_max,
        qg_min=np.where(holds, -np.inf, qg),
        qg_max=np.where(holds, np.inf, qg),
        cost=_costs(own, len(bus)),
        is_slack=with_others(is_slack),
        name=rows(_names, ""),
        kind=rows(_kind, GeneratorKind.EQUIVALENT),
        q_limits=np.tile([-np.inf, np.inf], (len(bus), 1)),
        q_sharing=np.outer(leads, [-1.0, 1.0]),
    )


def _controls(own: Components, bus: Ints, running: Bools, island: Ints) -> tuple[Bools, Bools]:
    """The slacks, and all that hold a voltage.

    One generator gives all of a bus's reactive power. The others there stand by for its outage,
    unless they have a `q_set` to keep.
    """
    control = own.texts("control")
    own.refuse(
        running & ~np.isin(control, ["PQ", "PV", "Slack"]), "control must be PQ, PV or Slack"
    )
    is_slack = _first_in(island[bus], running, preferring=control == "Slack")
    willing = is_slack | (running & (control != "PQ"))
    keeps_q = own.varies("q_set") | (own.numbers("q_set", 0) != 0)
    return is_slack, _first_in(bus, willing, preferring=is_slack) | (willing & ~keeps_q)


def _first_in(group: Ints, chosen: Bools, preferring: Bools) -> Bools:
    order = np.argsort(~preferring, kind="stable")
    order = order[chosen[order]]
    return np.isin(np.arange(len(group)), order[np.unique(group[order], return_index=True)[1]])


def _limit(own: Components, attribute: str, default: float) -> Floats:
    share = own.over_time(attribute, default)[0]
    return np.where(share == 0, 0, share * own.capacity("p_nom") * own.numbers("sign", 1))


def _names(port: Port) -> Any:
    return port.components.names + ("" if port.number is None else f" bus{port.number}")


def _kind(port: Port) -> int:
    return GeneratorKind.GENERATOR if port.number is None else GeneratorKind.DC_TERMINAL


def _costs(own: Components, n_gen: int) -> Floats | None:
    """MATPOWER's `gencost`."""
    cost = np.zeros((n_gen, 7))
    cost[:, 0], cost[:, 3] = 2, 3  # polynomials with three coefficients
    cost[: len(own), 4] = own.over_time("marginal_cost_quadratic", 0)[0]
    cost[: len(own), 5] = own.over_time("marginal_cost", 0)[0] * own.numbers("sign", 1)
    return cost if cost[:, 4:].any() else None
