"""The optimum is that of the source's own tool, or what cannot be posed is refused by name."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose

import sable

pytestmark = pytest.mark.filterwarnings("ignore::sable.CaseWarning")

RANGES = {"min_p_mw": 5, "max_p_mw": 50, "min_q_mvar": 2, "max_q_mvar": 15}


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


@pytest.fixture
def ring(pp):
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 5, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    for ends in (0, 1), (1, 2), (2, 3), (3, 4), (4, 0):
        pp.create_line_from_parameters(net, *ends, 30, 0.12, 0.39, 9, 1, max_loading_percent=90)
    limits = {"min_p_mw": 0, "max_p_mw": 150, "min_q_mvar": -60, "max_q_mvar": 60}
    pp.create_ext_grid(net, 0, 1.01, **limits)
    pp.create_gen(net, 2, 25, 1.01, controllable=True, **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 30)
    pp.create_poly_cost(net, 0, "gen", 34)
    pp.create_loads(net, [1, 3, 4], [30, 60, 25], [8, 20, 12], index=[7, 3, 5], controllable=False)
    return net


def shed_and_raised_loads(pp, net):
    for bus, worth in (3, 20), (4, 50):
        load = pp.create_load(net, bus, 20, 4, scaling=0.8, controllable=True, **RANGES)
        pp.create_poly_cost(net, load, "load", -worth, cq1_eur_per_mvar=worth - 30)


def load_with_a_curve(pp, net):
    load = pp.create_load(net, 3, 20, 4, controllable=True, **RANGES)
    pp.create_pwl_cost(net, load, "load", [[0, 50, -40]])


def idle_and_fixed_elements(pp, net):
    pp.create_load(net, 3, 20, 4, controllable=True, in_service=False, **RANGES)
    pp.create_poly_cost(net, pp.create_sgen(net, 3, 10, 3, controllable=False), "sgen", 9)
    pp.create_poly_cost(net, 7, "load", -5)


def sgen_and_storage(pp, net):
    sgen = pp.create_sgen(net, 3, 10, 3, controllable=True, **RANGES)
    pp.create_pwl_cost(net, sgen, "sgen", [[0, 20, 10], [20, 50, 45]])
    storage = pp.create_storage(net, 4, 5, 100, controllable=True, **RANGES | {"min_p_mw": -20})
    pp.create_poly_cost(net, storage, "storage", -25)


def priced_dc_line(pp, net):
    sides = {"min": -9, "max": 9}
    limits = {f"{side}_q_{end}_mvar": q for side, q in sides.items() for end in ("from", "to")}
    line = pp.create_dcline(net, 0, 3, 10, 0, 0, 1.01, 1, max_p_mw=80, **limits)
    pp.create_poly_cost(net, line, "dcline", 0.7)


def tight_limits(pp, net):
    net.line.loc[4, "max_loading_percent"] = 25
    net.ext_grid.loc[0, ["max_p_mw", "max_q_mvar"]] = 80, 5
    net.bus.loc[3, "min_vm_pu"] = 1.0


def reactive_costs(pp, net):
    net.poly_cost[["cp2_eur_per_mw2", "cq2_eur_per_mvar2", "cq1_eur_per_mvar"]] = 0.05, 0.1, 1.0


@pytest.mark.parametrize(
    "change",
    [
        *(shed_and_raised_loads, load_with_a_curve, idle_and_fixed_elements, sgen_and_storage),
        *(priced_dc_line, tight_limits, reactive_costs),
    ],
)
def test_the_optimum_is_runopps(pp, ring, change):
    change(pp, ring)
    grid = sable.load(ring)
    best = sable.OptimalPowerFlow(grid).solve()
    pp.runopp(ring, numba=False, PDIPM_COSTTOL=1e-10, PDIPM_COMPTOL=1e-10)
    assert not best.fallback.any()
    assert_allclose(best.cost, ring.res_cost, rtol=1e-6)
    assert_allclose(best.duals["pd"][0] / grid.base_mva, ring.res_bus.lam_p, atol=2e-3)
    if "controllable_load" in grid.elements:
        loads = ring.load[ring.load.controllable]
        relief = best.pg[0, grid.elements["controllable_load"].row] * grid.base_mva
        drawn = loads.p_mw * loads.scaling * loads.in_service - relief
        assert_allclose(drawn, ring.res_load.p_mw[loads.index], atol=1e-3)


def test_a_loads_costs_are_in_the_power_that_it_draws(pp, ring):
    """runopp turns the sign of a load's quadratic term, and misplaces the corners of its curve."""
    for bus in 3, 4:
        pp.create_load(ring, bus, 20, 4, controllable=True, index=10 + bus, **RANGES)
    pp.create_poly_cost(ring, 13, "load", -60, cp2_eur_per_mw2=0.5)
    pp.create_pwl_cost(ring, 14, "load", [[0, 35, -90], [35, 50, -10]])
    grid = sable.load(ring)
    best = sable.OptimalPowerFlow(grid).solve()
    price = best.duals["pd"][0, 3] / grid.base_mva
    assert_allclose(20 - best.pg[0, -2:] * grid.base_mva, [60 - price, 35], atol=1e-3)


def test_controllable_loads_change_no_power_flow(pp, ring):
    from sable import pandapower, studies

    shed_and_raised_loads(pp, ring)
    grids = [sable.load(ring)]
    ring.load["controllable"] = False
    grids.append(sable.load(ring))
    assert grids[0].n_gen == grids[1].n_gen + 2
    changed = {"load_p_mw": {8: [10, 40]}, "gen_p_mw": {0: 30}}
    results = [sable.Solver(each).solve(**pandapower.scenarios(each, **changed)) for each in grids]
    for table in ("bus", "load", "gen", "ext_grid"):
        assert_allclose(*(pandapower.result_table(each, table, 1) for each in results), atol=1e-9)
    listed = [len(studies.n1(each, generators="all").contingencies) for each in grids]
    assert listed[0] == listed[1]


def test_a_controllable_load_that_varies_with_the_voltage_is_refused(pp, ring):
    pp.create_load(ring, 3, 20, const_z_p_percent=50, controllable=True, index=12, **RANGES)
    with pytest.raises(sable.CaseError, match="load 12, which is controllable and varies"):
        sable.OptimalPowerFlow(sable.load(ring))


@pytest.fixture
def case9():
    case = pytest.importorskip("pypower.api").case9()
    return case | {"gen": case["gen"].astype(float)}


@pytest.mark.parametrize(
    "curve", [(0, 100, -100, 100, -10, 10), (50, 200, -9, 90, 30, 40), (150, 200, 0, 10, -80, 90)]
)
def test_a_capability_curve_gives_pypowers_optimum_even_where_its_lines_cross(case9, curve):
    pypower = pytest.importorskip("pypower.api")
    case9["gen"][1, 10:16] = curve
    best = sable.OptimalPowerFlow(sable.load(case9)).solve()
    theirs = pypower.runopf(case9, pypower.ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COSTTOL=1e-11))
    assert best.cost[0] == pytest.approx(theirs["f"], rel=1e-6)


EXTENSIONS = {
    "linear constraints": {"A": sp.csc_matrix(np.eye(1, 24, 18)), "l": [0.0], "u": [0.5]},
    "user costs": {"N": sp.csc_matrix(np.eye(1, 24, 18)), "Cw": [100.0]},
    "reserves": {"reserves": {"zones": np.ones((1, 3)), "req": 50.0}},
    "interface limits": {"if": {"map": [[1, 2]], "lims": [[1, -10, 10]]}},
}


@pytest.mark.parametrize("words", EXTENSIONS)
def test_matpowers_extensions_are_refused_by_name(case9, words, tmp_path):
    case = case9 | EXTENSIONS[words]
    scipy.io.savemat(tmp_path / "case.mat", {"mpc": case})
    for source in (case, tmp_path / "case.mat"):
        net = sable.load(source)
        assert sable.Solver(net).solve().converged[0]
        with pytest.raises(sable.CaseError, match=words):
            sable.OptimalPowerFlow(net).solve()


def test_an_extension_counts_even_if_it_cannot_be_evaluated_but_not_if_it_is_empty(case9, tmp_path):
    tables = ("baseMVA", "bus", "gen", "branch", "gencost")
    rows = {name: str(np.atleast_2d(case9[name]).tolist()).replace("],", "];") for name in tables}
    text = "function mpc = c\n" + "".join(f"mpc.{name} = {rows[name]};\n" for name in tables)
    path = tmp_path / "c.m"
    path.write_text(text + "mpc.A = []; mpc.l = []; mpc.u = [];")
    assert sable.OptimalPowerFlow(sable.load(path)).solve().converged[0]
    for more, words in (
        ("mpc.A = sparse(1, 19, 1, 1, 24); mpc.l = 0; mpc.u = 1;", "linear constraints"),
        ("mpc.if.map = [1 2];", "interface limits"),
    ):
        path.write_text(text + more)
        with pytest.raises(sable.CaseError, match=words):
            sable.OptimalPowerFlow(sable.load(path))


@pytest.fixture
def network():
    """Without resistance, so that PyPSA's linear optimum is the true one."""
    network = pytest.importorskip("pypsa").Network()
    network.set_snapshots(range(2))
    network.add("Bus", ["a", "b", "c"], v_nom=220, v_mag_pu_min=0.9, v_mag_pu_max=1.1)
    network.add("Line", "ab", bus0="a", bus1="b", x=10, s_nom=1000)
    network.add("Link", "bc", bus0="b", bus1="c", p_nom=50, efficiency=0.9, marginal_cost=2)
    network.add("Generator", "coal", bus="a", p_nom=300, marginal_cost=30)
    network.add("Generator", "gas", bus="b", p_nom=100, p_min_pu=0.2, marginal_cost=70)
    network.add("Generator", "wind", bus="b", p_nom=100, p_max_pu=[0.5, 0.1], marginal_cost=1)
    network.add("Load", ["town", "island"], bus=["b", "c"], p_set=[150, 27])
    return network


def test_pypsas_costs_and_limits_give_its_merit_order(network):
    from sable import pypsa

    grid = sable.load(network)
    best = sable.OptimalPowerFlow(grid).solve(**pypsa.scenarios(grid, network))
    assert_allclose(best.pg[:, :4] * 100, [[110, 20, 50, -30], [150, 20, 10, -30]], atol=1e-3)
    assert_allclose(best.cost, [3300 + 1400 + 50 + 60, 4500 + 1400 + 10 + 60], rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "given", "words"),
    [
        ("Generator", {"committable": True}, "generators 'new' .committable"),
        ("Generator", {"ramp_limit_up": 0.1}, "ramp_limit_up"),
        ("Generator", {"marginal_cost": [1, 2]}, "marginal_cost varies"),
        ("Generator", {"p_nom_extendable": True}, "p_nom_extendable"),
        ("StorageUnit", {}, "storage_units 'new' .no p_set"),
    ],
)
def test_what_pypsa_decides_over_time_is_refused_by_name(network, kind, given, words):
    network.add(kind, "new", bus="a", p_nom=10, **given)
    opf = sable.OptimalPowerFlow(sable.load(network))
    with pytest.raises(sable.CaseError, match=words):
        opf.solve()
    assert opf.redispatch().converged[0]


def with_switches(pp, net, in_ka):
    """Every second line gets a switch, and a bus whose band is wider than its neighbour's."""
    lines = net.line.index[::2]
    old = net.line.from_bus[lines].to_numpy()
    kv = net.bus.vn_kv[old].to_numpy()
    new = pp.create_buses(net, len(lines), kv, min_vm_pu=0.9, max_vm_pu=1.1)
    net.line.loc[lines, "from_bus"] = new.astype(old.dtype)
    pp.create_switches(net, old, new, "b", in_ka=in_ka)
    return net


@pytest.mark.parametrize(("case", "base", "in_ka"), [("case118", 100, np.nan), ("case39", 1, 3)])
def test_closed_switches_do_not_change_the_optimum(pp, case, base, in_ka):
    net = getattr(pytest.importorskip("pandapower.networks"), case)()
    net.sn_mva = base
    wanted = sable.OptimalPowerFlow(sable.load(net)).solve()
    found = sable.OptimalPowerFlow(sable.load(with_switches(pp, net, in_ka))).solve()
    assert_allclose(found.cost, wanted.cost, rtol=2e-6)
    assert_allclose(
        found.loading[:, : len(net.line)], wanted.loading[:, : len(net.line)], atol=2e-3
    )
