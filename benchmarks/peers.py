"""lightsim2grid and pandapower on the same grid as Sable, each set up to run at its fastest."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import sable
from benchmarks.timing import interleaved
from sable.arrays import Bools, Complexes, Floats, Ints
from sable.formats.catalog import case_file
from sable.formats.matpower.program import evaluate
from sable.formats.matpower.variables import find_case
from sable.formats.text import decode
from sable.grid.tables import BusKind
from sable.physics import Q_MARGIN_MVAR

TOLERANCE = 1e-8
MAX_ITER = 30
LIGHTSIM_ALGORITHM = "NRSing_KLUStaticPivot"
_WITH_OUTER_LOOPS = "NROuter_KLUStaticPivot"
_MOST_SWITCHES = 10  # so that it locks no plant


class PeerCase:
    """A named case, rewritten so that the peers read it as MATPOWER does."""

    def __init__(self, name: str) -> None:
        with warnings.catch_warnings(action="ignore"):
            self.net = net = sable.load(name)
        case = find_case(evaluate(decode(case_file(name).read_bytes())))
        bus, gen, branch = (np.array(case[table]) for table in ("bus", "gen", "branch"))
        bus[:, 0], bus[:, 1] = np.arange(net.n_bus) + 1, net.buses.kind
        gen[:, 0] = net.gens.bus + 1
        branch[:, 0], branch[:, 1] = net.branches.from_bus + 1, net.branches.to_bus + 1

        # The peers would let a generator on a PQ bus hold its voltage, so it becomes load.
        fixed = net.gens.on & ~net.gens.regulates
        self._fixed = np.zeros((net.n_bus, 2))
        np.add.at(self._fixed, net.gens.bus[fixed], gen[fixed, 1:3])
        bus[:, 2:4] -= self._fixed
        # pandapower changes a transformer's charging, so it becomes shunts.
        moved = net.branches.on & ((net.tap != 1) | (net.shift != 0))
        half = branch[moved, 4] * net.base_mva / 2
        ratio = net.tap[moved]
        branch[~moved, 8:10] = 0  # a ratio of 1 is a line
        np.add.at(bus[:, 5], net.branches.from_bus[moved], half / ratio**2)
        np.add.at(bus[:, 5], net.branches.to_bus[moved], half)
        branch[moved, 4] = 0

        self.gen_rows = np.flatnonzero(net.gens.on & net.gens.regulates)
        gen = gen[self.gen_rows]
        self.held = np.ones(net.n_bus)
        self.held[net.gens.bus[self.gen_rows]] = gen[:, 5]
        gen[:, 5] = self.held[net.gens.bus[self.gen_rows]]
        gen[:, 3:5] = gen[:, 3:5].clip(-1e5, 1e5)  # `recycle` gives NaN with infinite limits
        # lightsim2grid would limit a slack's reactive power, which MATPOWER's cases leave free.
        gen[net.buses.kind[net.gens.bus[self.gen_rows]] == BusKind.SLACK, 3:5] = 1e5, -1e5
        bus[:, 9] = 100  # baseKV has no effect, and one level keeps transformers from turning
        self.tables = {"baseMVA": net.base_mva, "bus": bus, "gen": gen, "branch": branch}

    def flat_start(self) -> Complexes:
        slack_angle = self.net.buses.va[self.net.buses.kind == BusKind.SLACK][0]
        return self.held * np.exp(1j * slack_angle)

    def loads_mw(self, pd: Floats, qd: Floats, buses: Ints) -> tuple[Floats, Floats]:
        """Sable's per-unit scenarios as a peer's loads at these buses."""
        p, q = (
            np.ascontiguousarray((load * self.net.base_mva - fixed)[:, buses])
            for load, fixed in zip((pd, qd), self._fixed.T, strict=True)
        )
        return p, q

    def lightsim_grid(self) -> Any:
        from lightsim2grid.network import init_from_matpower

        with warnings.catch_warnings(action="ignore"):
            return init_from_matpower(self.tables)


def voltages(result: sable.Result) -> Complexes:
    return np.asarray(result.vm * np.exp(1j * result.va))


def check_agreement(ours: Complexes, theirs: Complexes, peer: str) -> None:
    error = abs(ours[: len(theirs)] - theirs).max()
    if not error < 1e-6:
        raise SystemExit(f"Sable's and {peer}'s voltages differ by {error:.1e}")


def lightsim_sweep(
    case: PeerCase,
    pd: Floats,
    qd: Floats,
    start: Complexes,
    chord: bool = False,
    limited: bool = False,
) -> Callable[[], Complexes]:
    """A call that solves these scenarios on one thread, each from `start`.

    If they are `limited` in reactive power, each goes on from the limited base case instead. With
    the chord method, that is two to three times as fast as the peer's default.
    """
    return _lightsim_batch("InjectionSweepCPP", case, pd, qd, None, start, chord, limited)


def lightsim_series(
    case: PeerCase, pd: Floats, qd: Floats, pg: Floats, start: Complexes
) -> Callable[[], Complexes]:
    """A call that solves each step from the one before, by the chord method."""
    return _lightsim_batch("TimeSeriesCPP", case, pd, qd, pg, start, chord=True)


def _lightsim_batch(
    kind: str,
    case: PeerCase,
    pd: Floats,
    qd: Floats,
    pg: Floats | None,
    start: Complexes,
    chord: bool,
    limited: bool = False,
) -> Callable[[], Complexes]:
    from lightsim2grid import lightsim2grid_cpp

    grid, net = case.lightsim_grid(), case.net
    if limited:
        margin = Q_MARGIN_MVAR / 100  # on its base of 100 MVA
        grid.change_algorithm(_WITH_OUTER_LOOPS)
        grid.clear_outer_loops()
        grid.add_outer_loop(lightsim2grid_cpp.ReactiveLimits(_MOST_SWITCHES, margin))
        grid.set_resume_outer_state(True)
        grid.ac_pf(start.copy(), MAX_ITER, TOLERANCE * net.base_mva)
    if pg is not None:  # generators that hold no voltage are loads to the peer
        fixed = np.flatnonzero(net.gens.on & ~net.gens.regulates)
        pd = pd.copy()
        np.subtract.at(pd.T, net.gens.bus[fixed], (pg - net.pg).T[fixed])
        pg = np.ascontiguousarray(pg[:, case.gen_rows] * net.base_mva)
    p, q = case.loads_mw(pd, qd, np.array([load.bus_id for load in grid.get_loads()]))

    def build(min_fill: bool) -> Callable[[], Complexes]:
        sweep = getattr(lightsim2grid_cpp, kind)(grid)
        configure_lightsim(sweep, chord, min_fill, limited)
        if limited:
            sweep.init_from_n_powerflow = True

        def solve() -> Complexes:
            sweep.modify_load_p(p)
            sweep.modify_load_q(q)
            if pg is not None:
                sweep.modify_gen_p(pg)
            sweep.compute(start, MAX_ITER, TOLERANCE * net.base_mva)
            return np.asarray(sweep.get_voltages())

        return solve

    return with_faster_ordering(build)


def lightsim_contingencies(
    case: PeerCase, outages: Ints, start: Complexes
) -> tuple[Callable[[], Complexes], Bools, Complexes]:
    """A call that opens each of these branch rows; which of them it solves, and their voltages."""
    from lightsim2grid.lightsim2grid_cpp import ContingencyAnalysisCPP

    grid, branch = case.lightsim_grid(), case.tables["branch"]
    is_transformer = (branch[:, 8] != 0) | (branch[:, 9] != 0)
    element = np.argsort(np.argsort(is_transformer, kind="stable"))[outages]  # lines come first

    def build(min_fill: bool, elements: Ints) -> tuple[Callable[[], Complexes], Any]:
        analysis = ContingencyAnalysisCPP(grid)
        configure_lightsim(analysis, min_fill=min_fill)
        analysis.add_multiple_n1(elements.tolist())

        def solve() -> Complexes:
            analysis.compute(start, MAX_ITER, TOLERANCE * case.net.base_mva)
            return np.asarray(analysis.get_voltages())

        return solve, analysis

    few = element[:: 1 + len(element) // 20]
    timings = interleaved({min_fill: build(min_fill, few)[0] for min_fill in (False, True)}, 1)
    solve, analysis = build(min(timings, key=timings.__getitem__), element)
    found = solve()
    row_of = {opened: row for row, (opened,) in enumerate(analysis.my_defaults())}
    rows = [row_of[opened] for opened in element]
    return solve, np.array(analysis.converged_mask())[rows], found[rows]


def with_faster_ordering(build: Callable[[bool], Callable[[], Any]]) -> Callable[[], Any]:
    """Try both of lightsim2grid's orderings, and keep the faster."""
    calls = {"amd": build(False), "min_fill": build(True)}
    timings = interleaved(calls, rounds=1)
    return calls[min(timings, key=timings.__getitem__)]


def configure_lightsim(
    computer: Any, chord: bool = False, min_fill: bool = True, limited: bool = False
) -> None:
    computer.change_algorithm(_WITH_OUTER_LOOPS if limited else LIGHTSIM_ALGORITHM)
    computer.nb_thread = 1
    config = computer.get_algo_config()
    settings = config.int_params
    settings[1], settings[4] = 2 * chord, settings[4] | 2 * min_fill
    config.int_params = settings
    computer.set_algo_config(config)


def pandapower_sweep(case: PeerCase, pd: Floats, qd: Floats) -> Callable[[], Complexes]:
    """A call that solves these scenarios from a flat start with `runpp` and `recycle`."""
    import pandapower
    from pandapower.converter.pypower import from_ppc

    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        net = from_ppc({"version": "2", **case.tables})
    # from_ppc turns negative loads into static generators; give every bus one load instead.
    net.load = net.load.iloc[:0]
    net.sgen = net.sgen[net.sgen["controllable"].astype(bool)]
    pandapower.create_loads(net, net.bus.index, p_mw=0.0)
    p, q = case.loads_mw(pd, qd, np.arange(case.net.n_bus))
    flat = case.flat_start()
    options = {"lightsim2grid": False, "tolerance_mva": TOLERANCE, "max_iteration": MAX_ITER}
    net.load["p_mw"], net.load["q_mvar"] = p[0], q[0]
    pandapower.runpp(net, init_vm_pu=abs(flat), init_va_degree=np.angle(flat, deg=True), **options)
    columns = net._pd2ppc_lookups["bus"][net.bus.index]

    def solve() -> Complexes:
        found = np.empty(p.shape, complex)
        for row in range(len(p)):
            net.load["p_mw"], net.load["q_mvar"] = p[row], q[row]
            # `recycle` would start from the last scenario's solution.
            for table in (net._ppc["internal"]["bus"], net._ppc["bus"]):
                table[columns, 7], table[columns, 8] = abs(flat), np.angle(flat, deg=True)
            pandapower.runpp(net, recycle={"bus_pq": True, "trafo": False, "gen": False}, **options)
            if net._ppc["iterations"] < 4:
                raise SystemExit("pandapower did not start flat")
            found[row] = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
        return found

    return solve
