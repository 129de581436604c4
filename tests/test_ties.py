"""A tie without impedance has a flow and a loading, and can go out."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable import Status, studies
from tests.grids import UNLIMITED
from tests.reading.psse import raw, read

FIELDS = ("va", "vm", "pg", "qg", "pf", "qf", "pt", "qt", "loading")
TIES = ("2,3,'Z',{x},{x},0.04,90,0,0,0,0,0.01,0,{on}", "4,3,'Z',{x},{x},0,40,0,0,0,0,0,0,{on}")
RADIAL = "6,7,'Z',{x},{x},0,20,0,0,0,0,0,0,{on}"


def yard(folder, on=(1, 1, 1), x=0.0):
    """Buses 2, 3 and 4 are a substation with a plant, and bus 7 hangs on bus 6 alone."""
    ties = [text.format(x=x, on=own) for text, own in zip((*TIES, RADIAL), on, strict=True)]
    text = raw(
        bus="1,'A',110,3\n2,'B',110,1\n3,'C',110,1\n4,'D',110,2\n5,'E',110,1\n6,'F',110,1\n7,'G',110,1",
        load="2,'1',1,1,1,20,5\n3,'1',1,1,1,30,10,8,2,12,-3\n5,'1',1,1,1,60,20\n7,'1',1,1,1,25,4",
        shunt="3,'1',1,1,8",
        gen="1,'1',0,0,900,-900,1.02\n4,'1',50,0,900,-900,1.01",
        line="1,2,'1',0.01,0.08,0.02,150\n3,5,'1',0.02,0.1,0.03,150\n1,5,'1',0.02,0.15,0.02,150\n"
        "4,6,'1',0.01,0.07\n5,6,'1',0.01,0.09\n" + "\n".join(ties),
    )
    net = read(folder, text)
    return net.edited(rated_by_current=net.branches.bus_ids[:, 1] != 7)


def assert_same(result, row, wanted, atol):
    """Buses go by label, and branches by their ends, since their places differ."""
    ours, theirs = result.net, wanted.net
    ends = [tuple(each) for each in ours.branches.bus_ids.tolist()]
    rows = [ends.index(tuple(each)) for each in theirs.branches.bus_ids.tolist()]
    places = {"v": ours.bus_index(theirs.bus_ids), "g": slice(None)}
    for name in FIELDS:
        own = places.get(name[0], places.get(name[1], rows))
        found = getattr(result, name)[row, own]
        assert_allclose(found, getattr(wanted, name)[0], atol=atol, err_msg=name)


def test_flows_are_those_of_a_tiny_impedance(tmp_path, device):
    net, tiny = yard(tmp_path), yard(tmp_path, x=5e-9)
    assert (net.branches.ties.tolist(), net.bus_ids.tolist()) == ([5, 6, 7], [1, 2, 5, 6, 3, 4, 7])
    assert not tiny.branches.is_tie.any()
    result = sable.Solver(net, device).solve(pd=1.1 * net.pd)
    assert result.fallback.tolist() == [0]
    near = [x[0, net.bus_index(tiny.bus_ids)].round(3) for x in (result.va, result.vm)]
    wanted = sable.Solver(tiny, precision="double").solve(pd=1.1 * tiny.pd, start=tuple(near))
    assert_same(result, 0, wanted, 1e-6)
    assert_allclose(result.pf[0, 7], 1.1 * 0.25, atol=1e-15)
    assert np.ptp(result.vm[0, net.bus_index([2, 3, 4])]) == 0


@pytest.mark.parametrize("by", ["outage", "closed"])
def test_an_open_tie_leaves_the_grid_of_a_file_that_has_it_off(tmp_path, device, by):
    net, states = yard(tmp_path), [(1, 0, 1), (1, 1, 1), (0, 1, 1), (0, 0, 1), (1, 0, 1)]
    closed = np.c_[np.ones((5, 5)), states]
    outage = np.array([[6, -1], [-1, -1], [-1, 5], [5, 6], [6, 6]])
    result = sable.Solver(net, device).solve(**{by: {"outage": outage, "closed": closed}[by]})
    assert result.converged.all()
    for row, on in enumerate(states):
        assert_same(result, row, sable.Solver(yard(tmp_path, on)).solve(), 1e-7)
    for rows in ([4, 1], [0, 4], []):
        assert_allclose(pickle.loads(pickle.dumps(result))[rows].qf, result.qf[rows])


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
def test_a_tie_that_cuts_a_bus_off_loses_its_load(tmp_path):
    net = yard(tmp_path)
    solver, pd = sable.Solver(net), np.tile(net.pd, (3, 1))
    pd[2, -1] = np.nan
    result = solver.solve(pd, outage=[7, -1, -1])
    assert result.status.tolist() == [Status.ISLANDED, Status.CONVERGED, Status.INVALID_INPUT]
    assert "cuts off bus 7" in result.diagnose(0)
    result = solver.solve(outage=[7, -1], solve_islanded=True)
    assert (result.lost_load.tolist(), result.lost_buses(0).tolist()) == ([0.25, 0], [7])
    assert result.loading[:, 7] == pytest.approx([0, np.hypot(25, 4) / 20])


@pytest.mark.parametrize(("x", "share"), [(0.0, 1 / 2), (3e-5, 3 / 4)])
def test_a_loop_of_ties_divides_the_flow_by_their_reactances(tmp_path, x, share):
    text = raw(
        bus="1,'A',110,3\n2,'B',110,1\n3,'C',110,1",
        load="3,'1',1,1,1,80,0",
        gen="1,'1',0,0,900,-900,1.0",
        line=f"1,2,'1',0.01,0.05\n2,3,'1',0,{x / 3}\n3,2,'2',0,{x}",
    )
    result = sable.Solver(read(tmp_path, text)).solve(outage=[-1, 1])
    assert_allclose(result.pf[:, 1:], [[0.8 * share, -0.8 * (1 - share)], [0, -0.8]], atol=1e-12)


def test_a_scenario_may_give_a_tie_an_impedance(tmp_path):
    net = yard(tmp_path)
    for name in "rx":
        values = np.tile(getattr(net, name), (2, 1))
        values[1, 5] = 0.01
        result = sable.Solver(net).solve(**{name: values})
        for row, own in enumerate(values):
            assert_same(result, row, sable.Solver(net.edited(**{name: own})).solve(), 1e-7)
    assert result.va[1, 1] != result.va[1, 4]


def test_tied_plants_share_their_limits_until_the_tie_opens(tmp_path):
    def plants(on):
        text = raw(
            bus="1,'A',110,3\n2,'B',110,2\n3,'C',110,2\n4,'D',110,1",
            load="4,'1',1,1,1,90,50",
            gen="1,'1',0,0,900,-900,1.0\n2,'1',20,0,90,-90,1.02\n3,'1',20,0,30,-30,1.02",
            line=f"1,2,'1',0.01,0.1\n3,4,'1',0.01,0.05\n1,4,'1',0.01,0.2\n2,3,'Z',0,0{',' * 9}{on}",
        )
        return read(tmp_path, text)

    result = sable.Solver(plants(1)).solve(outage=[-1, 3])
    assert result.qg[0, 1] == pytest.approx(3 * result.qg[0, 2])
    assert result.qf[0, 3] == pytest.approx(result.qf[0, 1] - result.qg[0, 2])
    assert result.q_limited.tolist() == [[0, 0, 0, 0], [0, 0, 0, 1]]
    assert_same(result, 1, sable.Solver(plants(0)).solve(), 1e-7)


def test_derivatives_agree_with_differences(tmp_path, device):
    net, random = yard(tmp_path), np.random.default_rng(0)
    solver, outage = sable.Solver(net, device, tol=1e-12), [-1, 5]
    given = {name: getattr(net, name) for name in ("pd", "qd", "pg", "vg", "gs", "bs", "x", "tap")}
    given["rating_scale"] = np.full(net.n_branch, 1.2)
    changes = {name: values * random.normal(size=values.shape) for name, values in given.items()}
    changes["bs"] = random.normal(size=net.n_bus)

    def moved(step):
        inputs = {name: given[name] + step * changes[name] for name in given}
        return solver.solve(**inputs, outage=outage)

    result, above, below = map(moved, (0, 1e-6, -1e-6))
    pushed = result.jvp(changes, FIELDS)
    for name in FIELDS:
        difference = (getattr(above, name) - getattr(below, name)) / 2e-6
        assert_allclose(pushed[name], difference, atol=1e-5, err_msg=name)
    weights = {name: random.normal(size=pushed[name].shape) for name in FIELDS}
    pulled = result.vjp(weights, list(given))
    forward = sum((weights[name] * pushed[name]).sum(axis=1) for name in FIELDS)
    assert_allclose(sum(pulled[name] @ changes[name] for name in given), forward, rtol=1e-8)


def test_the_layer_has_the_solvers_flows_and_two_derivatives(tmp_path):
    import torch

    from sable.layer import PowerFlow

    net, outage = yard(tmp_path), torch.tensor([6, -1, 6])
    layer = PowerFlow(net, tol=1e-12)

    def flows(pd, bs):
        out = layer(pd=pd, bs=bs, outage=outage)
        return torch.cat([out.pf[:, 5:], out.qt[:, 5:], out.loading[:, 5:], out.vm[:, 4:]], 1)

    given = [torch.tensor(values, requires_grad=True) for values in (net.pd, net.bs)]
    result, out = sable.Solver(net).solve(outage=outage.numpy()), layer(outage=outage)
    for name in FIELDS:
        assert_allclose(getattr(out, name), getattr(result, name), atol=1e-7)
    assert layer.mismatch(out.va, out.vm, pg=out.pg, qg=out.qg, outage=outage).abs().max() < 1e-9
    assert torch.autograd.gradcheck(flows, given, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(flows, given, fast_mode=True)
    by_func = torch.func.grad(lambda pd: flows(pd, given[1]).sum())(given[0])
    assert_allclose(by_func.detach(), torch.autograd.grad(flows(*given).sum(), given[0])[0])
    with pytest.raises(sable.InputError, match="branch row 6 is a tie"):
        torch.vmap(lambda rows: layer(outage=rows).vm)(outage[:, None])

    margin = layer.margin(pd=given[0], max_loading=2.0, outage=outage)
    assert margin.element.tolist() == [7, 7, 7]
    (slope,) = torch.autograd.grad(margin.value.sum(), given[0])
    # The rating bounds (1 + λ)·|pd + j qd| at bus 7.
    assert_allclose(margin.value.detach(), 0.4 / np.hypot(0.25, 0.04) - 1, atol=1e-6)
    assert_allclose(slope[-1], -3 * 0.4 * 0.25 / np.hypot(0.25, 0.04) ** 3, atol=1e-5)


def test_studies_watch_ties_and_take_them_out(tmp_path):
    net = yard(tmp_path)
    assert studies.solve(net).with_overload == 1
    mixed = studies.solve(net, {"outage": [7, -1, 5]}, solve_islanded=True, out=tmp_path / "run")
    wanted = sable.Solver(net).solve(outage=[7, -1, 5], solve_islanded=True).loading
    assert mixed.with_overload == (wanted > 1).any(axis=1).sum()
    assert_allclose(studies.read_results(tmp_path / "run")["loading"], wanted)

    report = studies.n1(net, **UNLIMITED)
    assert report.outages["branch"][:8].tolist() == list(range(8))
    assert report.outages["lost_load"][7] == 0.25
    wanted = sable.Solver(yard(tmp_path, (0, 1, 1))).solve()
    assert report.outages["vm_min"][5] == pytest.approx(wanted.vm.min(), abs=1e-7)

    listed = tmp_path / "list.con"
    listed.write_text(
        "CONTINGENCY TIE\nOPEN BRANCH FROM BUS 3 TO BUS 2 CKT Z\nEND\n"
        "CONTINGENCY BAR\nDISCONNECT BUS 3\nEND\nEND\n"
    )
    named = studies.n1(net, contingencies=listed, **UNLIMITED).outages
    assert named["vm_min"][0] == report.outages["vm_min"][5]
    assert (named["lost_buses"][1], named["lost_load"][1]) == (1, pytest.approx(0.5))


def test_an_optimum_and_a_training_problem_keep_a_tie_within_its_rating(tmp_path):
    from sable.learn import Problem

    cost = np.array([[2, 0, 0, 2, 30, 0.0], [2, 0, 0, 2, 10, 0.0]])
    net = yard(tmp_path).edited(cost=cost, pg_min=0.0, pg_max=2.0, vm_min=0.9, vm_max=1.1)
    ratings = net.branches.ratings.copy()
    ratings[7] = 0
    net = net.edited(ratings=ratings)
    best = sable.OptimalPowerFlow(net).solve(x=net.x)
    result = sable.Solver(net).solve(pg=best.pg, vg=best.vm[:, net.gens.bus])
    assert_allclose(best.loading[0, 6], 1, atol=1e-4)
    assert_allclose(result.loading[0, 6], 1, atol=1e-4)

    problem = Problem(net)
    assert (
        problem.violation(problem.complete(problem.start[None], net.pd, net.qd), net.pd, net.qd)
        < 1e-4
    )
    more = problem.start[None] + 0.05 * (np.arange(problem.n_controls) == 0)
    assert problem.violation(problem.complete(more, net.pd, net.qd), net.pd, net.qd) > 0.02


def test_a_pandapower_coupler_against_runpp():
    import pandapower as pp

    from sable.pandapower import results, rows
    from tests.reading.nets import mixed_net

    net = mixed_net()
    net.switch.loc[0, "in_ka"] = 0.1
    pp.create_shunt(net, 13, 2, 0.1)
    pp.create_ward(net, 13, 2, 1, 0.5, 0.2)
    grid = sable.load(net)
    tie = rows(grid, "switch", 0)
    result = sable.Solver(grid).solve(outage=[-1, tie], solve_islanded=True)
    assert tie not in studies.n1(grid, branches="all").outages["branch"]

    net.switch.loc[0, "z_ohm"] = 1e-5
    pp.runpp(net, lightsim2grid=False, tolerance_mva=1e-6)
    assert 100 * result.loading[0, tie] == pytest.approx(
        net.res_switch.loading_percent[0], abs=1e-3
    )
    net.switch.loc[0, "closed"] = False
    pp.runpp(net, lightsim2grid=False, tolerance_mva=1e-10)
    assert_allclose(results(result, "bus", "vm_pu").iloc[1], net.res_bus.vm_pu, atol=1e-7)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_pypowsybl_line_and_switch_against_openloadflow():
    from tests.reading.iidm import sampler
    from tests.reading.openloadflow import run

    network = sampler()
    network.update_lines(id="DE", r=0, x=0, g1=0, b1=0, b2=0)
    net = sable.load(network)
    line, coupler = net.branches.ties
    result = sable.Solver(net, **UNLIMITED).solve(outage=[-1, line, coupler], solve_islanded=True)
    run(network, net)
    found = 100 * np.array([result.pf[0, line], result.qf[0, line]])
    assert_allclose(found, network.get_lines().loc["DE", ["p1", "q1"]].to_numpy(float), atol=1e-4)

    def assert_agrees(row):
        run(network, net)
        nodes = network.get_bus_breaker_view_buses()
        columns = net.bus_index(list(nodes.index))
        wanted = nodes["v_mag"] / net.buses.base_kv[columns]
        assert_allclose(result.vm[row, columns], wanted, atol=1e-7)

    network.update_lines(id="DE", connected1=False, connected2=False)
    assert_agrees(1)
    network.update_lines(id="DE", connected1=True, connected2=True)
    network.update_switches(id="coupler", open=True)
    assert_agrees(2)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_bypassed_reactor_carries_the_flow_when_its_bypass_opens():
    from tests.reading.iidm import between, sampler
    from tests.reading.openloadflow import run

    network = sampler()
    network.create_lines(id="coil", r=0.1, x=5, g1=0, b1=0, g2=0, b2=0, **between("B", "B2"))
    net = sable.load(network)
    row, (bypass,) = net.branches.text_id.tolist().index("coil"), net.branches.ties
    result = sable.Solver(net, **UNLIMITED).solve(outage=[-1, bypass])
    assert abs(result.pf[0, row]) < 1e-9
    network.update_switches(id="coupler", open=True)
    run(network, net)
    assert 100 * result.pf[1, row] == pytest.approx(network.get_lines().p1["coil"], abs=1e-4)


def test_a_compiled_layer_has_the_flows_and_refuses_to_open_a_tie(tmp_path):
    import torch

    from sable.layer import PowerFlow

    net = yard(tmp_path)
    layer, pd = PowerFlow(net), torch.tensor(net.pd, requires_grad=True)

    def loss(pd, outage):
        return layer(pd=pd, outage=outage).loading.sum()

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_allclose(
        *(torch.autograd.grad(f(pd, torch.tensor([2])), pd)[0] for f in (compiled, loss))
    )
    with pytest.raises(sable.InputError, match="branch row 5 is a tie"):
        compiled(pd, torch.tensor([5]))


def test_a_shunt_behind_a_tie_keeps_its_position_while_the_tie_is_switched(tmp_path):
    def controlled(on):
        return yard(tmp_path, on).with_shunt_control(
            7, vm=(0.999, 1.03), limits=(0, 0.4), positions=9
        )

    net = controlled((1, 1, 1))
    pd, qd = (np.outer([1.6, 1, 1], values) for values in (net.pd, net.qd))
    solver, column = sable.Solver(net, controls=True), net.bus_index(7)
    result = solver.solve(pd, qd, outage=[-1, 5, -1], chronological=True)
    bs = result.bs[:, column]
    assert bs[0] == bs[1] == bs[2] > solver.solve().bs[0, column]
    assert_allclose(result.qf[:, 7], qd[:, column] - bs * result.vm[:, column] ** 2, atol=1e-12)
