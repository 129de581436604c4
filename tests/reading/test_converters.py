"""DC lines in scenarios: against OpenLoadFlow, the bridge equations and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import sable
from sable import studies
from sable.scenarios.contingencies import read_contingencies
from tests.reading.psse import raw, read, ring

pytestmark = pytest.mark.filterwarnings("ignore:Column .* is deprecated:DeprecationWarning")

FIELDS = ("va", "vm", "pg", "qg", "pf")
LINK = "'LINK',1,5,60,200\n2,2,40,5,0.2,8,230,0.4\n3,2,40,5,0.1,8,230,0.4"
CABLE = "'CABLE',1,4\n4,1,2,100,0.9,100,0.1,0\n3,2,1,20,1.0,600,0.5,0,0,0,1,30,-30"
SPUR = {"bus": "4,'SPUR',230", "line": "1,4,'1',0.01,0.05"}


def row(table, text_id):
    return list(table.text_id).index(text_id)


def add_line(network, name, buses, kind="vsc", losses=(1.1, 0.7), **station):
    for end, (bus, loss) in enumerate(zip(buses, losses, strict=True), 1):
        place = {"voltage_level_id": f"VL{bus}", "bus_id": f"B{bus}"}
        usual = {"voltage_regulator_on": False, "target_q": 2.0} if kind == "vsc" else {}
        create = getattr(network, f"create_{kind}_converter_stations")
        create(id=f"{name}{end}", loss_factor=loss, **place, **usual | station)
    network.create_hvdc_lines(
        id=name,
        converter_station1_id=f"{name}1",
        converter_station2_id=f"{name}2",
        converters_mode="SIDE_1_RECTIFIER_SIDE_2_INVERTER",
        r=9,
        nominal_v=80,
        max_p=70,
        target_p=12,
    )


@pytest.fixture
def network():
    """IEEE 14 with two lines in AC emulation, one that runs backwards, and an LCC line."""
    network = pytest.importorskip("pypowsybl").network.create_ieee14()
    # In AC emulation OpenLoadFlow exchanges the stations' loss factors, so here they are equal.
    add_line(network, "H", (2, 4), losses=(1, 1))
    add_line(network, "K", (5, 2), losses=(0.5, 0.5))
    add_line(network, "L", (8, 14), "lcc", power_factor=0.9)
    network.create_extensions(
        "hvdcAngleDroopActivePowerControl",
        id=["H", "K", "L"],
        droop=[20, 45, 9],
        p0=[5, -3, 0],
        enabled=[True] * 3,
    )
    network.create_extensions(
        "hvdcOperatorActivePowerRange", id="K", opr_from_cs1_to_cs2=10, opr_from_cs2_to_cs1=90
    )
    network.update_generators(id="B6-G", regulated_element_id="B12-L", target_v=12.6)
    return network


def assert_as_openloadflow(network, result):
    import pypowsybl as pp

    precise = {"newtonRaphsonConvEpsPerEq": "1e-9", "slackBusPMaxMismatch": "1e-4"}
    solved = pp.loadflow.run_ac(network, pp.loadflow.Parameters(provider_parameters=precise))
    assert solved[0].status.name == "CONVERGED"
    net = result.net
    for stations in (network.get_vsc_converter_stations(), network.get_lcc_converter_stations()):
        rows = [row(net.gens, name) for name in stations.index]
        assert_allclose(-100 * result.pg[0, rows], stations["p"].fillna(0), atol=2e-3)
        assert_allclose(-100 * result.qg[0, rows], stations["q"].fillna(0), atol=2e-3)
    nodes = network.get_bus_breaker_view_buses().query("synchronous_component == 0")
    columns = net.bus_index(list(nodes.index))
    assert_allclose(result.vm[0, columns], nodes["v_mag"] / net.buses.base_kv[columns], atol=1e-5)


@pytest.mark.parametrize(("line", "at_bound"), [(None, 0), ("L2-3-1", 1), ("L1-5-1", 0)])
def test_ac_emulation_with_limits_remote_control_and_a_shared_slack(network, line, at_bound):
    net = sable.load(network)
    result = sable.Solver(net).solve(outage=[row(net.branches, line) if line else -1])
    sent = -result.pg[0, net.dc_lines.gens[:2]].min(axis=1)
    assert np.isclose(sent[:, None], [0.1, 0.7, 0.9]).sum() == at_bound
    if not line:
        assert_allclose(net.pg[net.dc_lines.gens], result.pg[0, net.dc_lines.gens], atol=1e-7)
    else:
        network.update_lines(id=line, connected1=False, connected2=False)
    assert_as_openloadflow(network, result)


def test_a_power_factor_follows_a_scenario_that_reverses_the_line(network):
    net = sable.load(network)
    pg = net.pg.copy()
    pg[row(net.gens, "L2")] = -0.1
    reverse = "SIDE_1_INVERTER_SIDE_2_RECTIFIER"
    network.update_hvdc_lines(id="L", target_p=10, converters_mode=reverse)
    assert_as_openloadflow(network, sable.Solver(net).solve(pg=pg))
    ends = net.dc_lines.gens[2]
    assert_allclose(net.edited(pg=pg).pg[ends], sable.load(network).pg[ends])


@pytest.mark.filterwarnings("ignore::sable.CaseWarning")
@pytest.mark.parametrize("rectifier_regulates", [False, True])
def test_a_vsc_holds_its_voltage_when_its_partner_is_cut_off(rectifier_regulates):
    network = pytest.importorskip("pypowsybl").network.create_ieee14()
    network.remove_elements("B8-G")
    add_line(network, "H", (8, 14))
    network.update_vsc_converter_stations(
        id=["H1", "H2"], target_v=[21, 12.4], voltage_regulator_on=[rectifier_regulates, True]
    )
    net = sable.load(network)
    result = sable.Solver(net).solve(outage=[row(net.branches, "L7-8-1")], solve_islanded=True)
    assert result.pg[0, row(net.gens, "H2")] == result.lost_generation[0] == 0
    network.update_lines(id="L7-8-1", connected1=False, connected2=False)
    from_the_start = sable.Solver(sable.load(network)).solve()
    assert_as_openloadflow(network, result)
    assert_as_openloadflow(network, from_the_start)


@pytest.mark.filterwarnings("ignore::sable.CaseWarning")
def test_a_pandapower_line_stops_and_follows_as_its_own_table_says():
    pp = pytest.importorskip("pandapower")
    source = pytest.importorskip("pandapower.networks").case30()
    pp.create_dcline(source, 10, 29, 8, 2, 0.1, 1, 0.99, max_p_mw=20)
    pp.create_dcline(source, 3, 20, -6, 3, 0.2, 1, 0.99)
    net, spur = sable.load(source), source.line.query("to_bus == 10").index[0]
    assert_allclose([net.dc_lines.p_min, net.dc_lines.p_max], [[0, np.nan], [0.2, np.nan]])
    pg = net.pg.copy()
    pg[net.dc_lines.to_gen[1]] = -0.11
    result = sable.Solver(net).solve(pg=pg, outage=[spur], solve_islanded=True)
    source.line.loc[spur, "in_service"] = source.dcline.loc[0, "in_service"] = False
    source.dcline.loc[1, "p_mw"] = -11
    pp.runpp(source, lightsim2grid=False, numba=False)
    assert_allclose(result.vm[0], source.res_bus["vm_pu"], atol=1e-7)
    assert_allclose(-100 * result.pg[0, net.dc_lines.from_gen], source.res_dcline["p_from_mw"])


def test_a_bridge_draws_the_reactive_power_of_its_voltage_and_power(tmp_path, device):
    net = read(
        tmp_path,
        raw(
            bus="1,'A',230,3\n2,'R',230,1\n3,'I',230,3",
            gen="1,'1',0,0,9999,-9999,1\n3,'1',0,0,9999,-9999,1",
            line="1,2,'1',0,0.08\n1,2,'2',0,0.08",
            lcc="'DC',1,5,200,500\n2,2,90,5,0,10,230,0.95,1\n3,2,90,5,0,10,230,0.95,1",
        ),
    )
    pg = np.outer([1, 1, 0.6], net.pg)
    result = sable.Solver(net, device).solve(pg=pg, outage=[-1, 1, 1])

    def demand(mw, ka, vm):
        kv = 230 * 0.95 * vm
        a = np.arccos((mw / ka / 2 + 30 / np.pi * ka) / (3 * 2**0.5 / np.pi * kv))
        b = np.arccos(np.cos(a) - 2**0.5 * 10 * ka / kv)
        return mw * (2 * (b - a) + np.sin(2 * a) - np.sin(2 * b)) / (np.cos(2 * a) - np.cos(2 * b))

    for k, (mw, x) in enumerate([(200, 0.04), (200, 0.08), (120, 0.08)]):
        ka = np.roots([5, 500, -mw]).max()

        def mismatch(vm, mw=mw, x=x, ka=ka):
            return (mw * x / 100) ** 2 + (demand(mw, ka, vm) * x / 100 + vm**2) ** 2 - vm**2

        vm = brentq(mismatch, 0.88, 1)
        assert_allclose(result.vm[k, 1], vm, atol=1e-8)
        drawn = [demand(mw, ka, vm), demand(500 * ka, ka, 1)]
        assert_allclose(-100 * result.qg[k, 2:], drawn, rtol=1e-5)
        assert_allclose(100 * result.pg[k, 2:], [-mw, 500 * ka], rtol=1e-5)


def test_a_raw_vsc_line_in_scenarios_is_as_its_changed_file(tmp_path):
    net = read(tmp_path, ring(vsc=CABLE, **SPUR))
    pg = np.tile(net.pg, (3, 1))
    pg[1:, 2] = 0.3, -0.15
    result = sable.Solver(net).solve(pg=pg, outage=[3, -1, -1], solve_islanded=True)
    with pytest.warns(sable.CaseWarning, match="bus 4"):
        files = [read(tmp_path, ring(vsc=CABLE, bus=SPUR["bus"], line="1,4,'1',0,1" + ",0" * 9))]
    files += [
        read(tmp_path, ring(vsc=CABLE.replace(",20,", f",{mw},"), **SPUR)) for mw in (30, -15)
    ]
    for k, changed in enumerate(files):
        expected = sable.Solver(changed).solve()
        assert_allclose([result.pg[k], result.qg[k]], [expected.pg[0], expected.qg[0]], atol=2e-5)
    assert result.pg[0, 2] == pytest.approx(-0.006)


@pytest.fixture(params=["bridges", "emulation"])
def grid(request, tmp_path):
    """A grid, and a branch outage for each of three scenarios."""
    if request.param == "bridges":
        return read(tmp_path, ring(lcc=LINK, vsc=CABLE, **SPUR)), [-1, 1, 3]
    network = request.getfixturevalue("network")
    network.create_curve_reactive_limits(id=["H2"] * 2, p=[-80, 80], min_q=[-1, -9], max_q=[1, 19])
    network.update_vsc_converter_stations(id="H2", target_v=145, voltage_regulator_on=True)
    net = sable.load(network)
    return net, [-1, row(net.branches, "L2-3-1"), row(net.branches, "L7-8-1")]


def scenarios(net):
    """In the second, only the to ends differ from the case."""
    pg = np.outer([0.97, 1, 1.02], net.pg)
    pg[1, net.dc_lines.to_gen] *= 0.9
    return {"pd": np.outer([1, 0.95, 1.03], net.pd), "pg": pg, "qg": net.gens.qg, "vg": net.vg}


def test_derivatives_match_finite_differences(grid):
    (net, outage), rng = grid, np.random.default_rng(0)
    solver, given = sable.Solver(net, tol=1e-11), scenarios(net)
    switching = {"outage": outage, "solve_islanded": True}
    result = solver.solve(**given, **switching)
    assert result.converged.all()
    weights = {name: rng.normal(size=getattr(result, name).shape) for name in FIELDS}
    pulled = result.vjp(weights, list(given))
    for name, values in given.items():
        change = rng.normal(size=(3, values.shape[-1])) * (values != 0)
        up, down = (
            solver.solve(**given | {name: values + h * change}, **switching) for h in (1e-6, -1e-6)
        )
        pushed, along = result.jvp({name: change}, FIELDS), 0
        for field in FIELDS:
            slope = (getattr(up, field) - getattr(down, field)) / 2e-6
            assert_allclose(pushed[field], slope, atol=1e-5, rtol=1e-6)
            along += np.nansum(weights[field] * pushed[field], axis=1)
        assert_allclose((pulled[name] * change).sum(axis=1), along, atol=1e-7)


def test_the_layer_has_right_first_and_second_derivatives(grid):
    torch = pytest.importorskip("torch")
    from sable.layer import PowerFlow

    net, outage = grid
    layer, given = PowerFlow(net, tol=1e-12), scenarios(net)
    pd, pg = (torch.tensor(given[name]) for name in ("pd", "pg"))
    change = torch.rand(pg.shape, generator=torch.Generator().manual_seed(0)) * pg

    def loss(t):
        out = layer(pd=pd * (1 + t), pg=pg + t * change, outage=outage, solve_islanded=True)
        return sum((getattr(out, name).nan_to_num() ** 2).sum() for name in FIELDS)

    def slope(t):
        t = torch.tensor(t, dtype=torch.float64, requires_grad=True)
        return t, torch.autograd.grad(loss(t), t, create_graph=True)[0]

    t, first = slope(0.0)
    assert first.item() == pytest.approx((loss(1e-5) - loss(-1e-5)).item() / 2e-5, rel=1e-6)
    second = (slope(1e-5)[1] - slope(-1e-5)[1]).item() / 2e-5
    assert torch.autograd.grad(first, t)[0].item() == pytest.approx(second, rel=1e-5)


def test_a_failed_scenario_passes_no_gradient(grid):
    torch = pytest.importorskip("torch")
    from sable.layer import PowerFlow

    net = grid[0]
    pg = torch.tensor(np.outer([1, np.nan], net.pg), requires_grad=True)
    with pytest.warns(sable.ConvergenceWarning):
        out = PowerFlow(net)(pg=pg)
    (out.qg[0].sum() + out.pg[0].sum() + out.vm[0].sum()).backward()
    assert pg.grad[0].abs().max() > 0
    assert (pg.grad[1] == 0).all()


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
def test_a_margin_ends_where_the_solutions_do(grid):
    net = grid[0]
    solver = sable.Solver(net, q_limits=False, distributed_slack=None)
    along = {"pd": net.pd, "qd": net.qd}
    margin = solver.margin(along=along)
    scale = 1 + margin.value[0] * np.array([1 - 1e-4, 1 + 1e-4])
    result = solver.solve(np.outer(scale, net.pd), np.outer(scale, net.qd), start=margin.result)
    assert result.status[0] in (sable.Status.CONVERGED, sable.Status.DOUBTFUL)
    assert result.status[1] not in (sable.Status.CONVERGED, sable.Status.DOUBTFUL)


def test_a_margins_gradient_includes_ac_emulation(network):
    torch = pytest.importorskip("torch")
    from sable.layer import PowerFlow

    net = sable.load(network)
    net = replace(net, dc_lines=replace(net.dc_lines, p_min=-np.inf, p_max=np.inf))
    layer, along = PowerFlow(net, q_limits=False, distributed_slack=None), {"pd": net.pd}
    pd = torch.tensor(net.pd + np.outer([0, 1e-3, -1e-3], np.eye(14)[3]), requires_grad=True)
    value = layer.margin(pd=pd, along=along).value
    value[0].backward()
    assert pd.grad[0, 3].item() == pytest.approx((value[1] - value[2]).item() / 2e-3, rel=1e-3)


def test_a_study_names_a_line_beyond_its_bound(network):
    net = sable.load(network)
    pg = np.tile(net.pg, (2, 1))
    pg[:, row(net.gens, "L1")] = -0.2, -0.12
    tight = replace(net, dc_lines=replace(net.dc_lines, p_max=[0.7, 0.1, 0.15]))
    texts = [studies.solve(each, {"pg": pg}, progress=False).text() for each in (net, tight)]
    assert ["L1" in text.replace("L1-", "") for text in texts] == [False, True]


def test_n1_trips_each_line_once_and_lists_name_it(network):
    net = sable.load(network)
    found = read_contingencies(net, {"out": {"generators": ["H"]}})
    assert found[0].generators == (row(net.gens, "H1"), row(net.gens, "H2"))
    report = studies.n1(net, generators="all", progress=False)
    assert len(report.outages) == len(network.get_generators()) + 3


def test_a_line_may_have_a_machines_id_as_its_name(tmp_path):
    net = read(tmp_path, ring(lcc=LINK.replace("LINK", "1")))
    (tmp_path / "list.csv").write_text("contingency,kind,name\nx,DC line,1\n")
    assert read_contingencies(net, tmp_path / "list.csv")[0].generators == (1, 2)


def test_a_multi_terminal_line_stops_as_a_whole_and_needs_stored_voltages(tmp_path):
    converters = "\n".join(f"{bus},2,40,15,0,8,230,0.4,1,1.5,0.5,0.01,10" for bus in (2, 4))
    mtdc = f"'GRID',2,2,1,1,2\n{converters}\n1,2\n2,4\n1,2,'1',1,1"
    case = {
        "gen": "1,'1',30,0,900,-900,1",
        "line": "1,2,'1',0,0.1\n1,4,'1',0,0.1",
        "load": "2,'1',1,1,1,30,0",
        "mtdc": mtdc,
    }
    buses = "1,'',230,3\n2,'',230,1,1,1,1,1,{}\n4,'',230,1,1,1,1,1,{}"
    with pytest.warns(sable.CaseWarning, match="'GRID'"):
        net = read(tmp_path, raw(bus=buses.format(-0.573, -1.146), **case))
    assert "'GRID'" in net.unmodelled[0]
    assert_allclose(net.pg[1:], [0.2, -0.2], atol=1e-3)
    assert not sable.Solver(net).solve(outage=[1], solve_islanded=True).pg[0, 1:].any()
    (tmp_path / "list.con").write_text("CONTINGENCY 'x'\nBLOCK MULTITERMDC 'GRID'\nEND\nEND\n")
    assert read_contingencies(net, tmp_path / "list.con")[0].generators == (1, 2)
    with pytest.raises(sable.CaseError, match=r"'GRID'.*they are flat"):
        read(tmp_path, raw(bus=buses.format(0, 0), **case | {"load": "1,'1',1,1,1,30,0"}))
