"""Substations that scenarios split, against the same grids rebuilt with ordinary buses."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import Status, studies
from sable.backends.cpu import backend as cpu_backend
from sable.grid.devices import BusParts
from tests.grids import random_case, random_parameters, scenarios
from tests.rebuilding import assert_as_rebuilt, random_splits, rebuilt_network
from tests.test_mixed_grids import OUTPUTS, Trial

pytestmark = pytest.mark.filterwarnings(
    "ignore::sable.SableWarning", "ignore::DeprecationWarning:pypowsybl"
)

CASE = random_case(0, 12, 14)
SUBSTATIONS = [0, 3, 4]
"""Their columns. The first is the slack, and it and the last have two generators."""


@pytest.fixture(scope="module")
def net():
    plain = sable.load(CASE)
    return plain.with_busbars(plain.bus_ids[SUBSTATIONS])


@pytest.fixture(scope="module")
def busbar(net):
    """Six splits that cut nothing off. One moves the slack, and one its neighbour alone."""
    drawn = random_splits(net, 40)
    drawn = drawn[sable.Solver(net).solve(busbar=drawn).converged]
    slack, other = drawn[:, chosen(net, "gen", 0)].T
    return np.vstack([drawn[slack > other][0], drawn[slack < other][0], drawn[:4]])


def chosen(net, kind=None, bus=None):
    terminals = net.terminals
    return ((terminals.kind == kind) | (kind is None)) & ((terminals.bus == bus) | (bus is None))


def rebuilt_case(net, busbar):
    """The MATPOWER case of one split, from the terminals' kinds and rows alone."""
    bus, gen, branch = (CASE[table].copy() for table in ("bus", "gen", "branch"))
    second = dict(zip(SUBSTATIONS, range(len(bus), net.n_bus), strict=True))
    bus = np.vstack([bus, bus[SUBSTATIONS]])
    bus[:, 0], bus[list(second.values()), 2:6] = net.bus_ids, 0
    terminals = net.terminals
    for k in np.flatnonzero(busbar):
        kind, row, first = terminals.kind[k], terminals.row[k], terminals.bus[k]
        if kind in ("load", "shunt"):
            columns = slice(2, 4) if kind == "load" else slice(4, 6)
            bus[[first, second[first]], columns] = bus[[second[first], first], columns]
        else:
            table = gen if kind == "gen" else branch
            table[row, int(kind == "to")] = bus[second[first], 0]
    slack = gen[(CASE["gen"][:, 0] == bus[0, 0]) & (gen[:, 7] > 0), 0][0]
    bus[(bus[:, 1] == 3) & (bus[:, 0] != slack), 1] = 2
    bus[~np.isin(bus[:, 0], branch[branch[:, 10] > 0, :2]), 1] = 4
    return CASE | {"bus": bus, "gen": gen, "branch": branch}


def test_new_columns_come_last_and_rows_stay(net):
    plain = sable.load(CASE)
    assert (net.n_bus, net.n_gen, net.n_branch) == (15, plain.n_gen, plain.n_branch)
    assert_array_equal(net.buses.busbar_of, [-1] * 12 + SUBSTATIONS)
    own = net.terminals.row[chosen(net, "to", 3)]
    assert_array_equal(own, np.flatnonzero(plain.branches.to_bus == 3))
    result, wanted = sable.Solver(net).solve(), sable.Solver(plain).solve()
    assert_allclose(result.vm[:, :12], wanted.vm, atol=1e-10)
    assert np.isnan(result.vm[:, 12:]).all()
    assert not result.energised[:, 12:].any()


def test_splits_are_pypowers_rebuilt_cases(net, busbar, device):
    runpf = pytest.importorskip("pypower.runpf").runpf
    options = pytest.importorskip("pypower.ppoption").ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11)
    busbar = busbar[:2] if device == "cuda" else busbar
    result = sable.Solver(net, device).solve(busbar=busbar)
    assert not result.fallback.any()
    for row, own in enumerate(busbar):
        theirs, success = runpf(rebuilt_case(net, own), options)
        used = theirs["bus"][:, 1] < 4
        assert success
        assert_array_equal(result.energised[row], used)
        ours = result.vm[row] * np.exp(1j * result.va[row])
        wanted = theirs["bus"][:, 7] * np.exp(1j * np.radians(theirs["bus"][:, 8]))
        assert_allclose(ours[used], wanted[used], atol=1e-8)
        flows = [getattr(result, name)[row] for name in ("pf", "qf", "pt", "qt")]
        assert_allclose(flows, theirs["branch"][:, 13:17].T / 100, atol=1e-7)
        # PYPOWER may choose either unit at the slack's bus to balance the grid.
        at_slack = net.gens.bus == 0
        assert_allclose(result.pg[row, ~at_slack], theirs["gen"][~at_slack, 1] / 100, atol=1e-7)


def test_no_scenario_needs_an_analysis_or_depends_on_another(net, busbar, monkeypatch):
    solver = sable.Solver(net)
    solver.solve(busbar=busbar[0])
    monkeypatch.delattr(cpu_backend, "plan_elimination")
    pd = np.tile(net.pd, (len(busbar), 1))
    before = solver.solve(pd, busbar=busbar)
    pd[1, 3] = np.nan
    after = solver.solve(pd, busbar=np.vstack([busbar[:2], 1 - busbar[2:]]))
    assert after.status[1] == Status.INVALID_INPUT
    assert_array_equal(after.vm[0], before.vm[0])


def test_an_empty_busbar_is_harmless_and_a_cut_off_one_is_an_outage(net):
    load, all_moved = chosen(net, "load", 3), chosen(net)
    solver, rows = sable.Solver(net), np.array([all_moved, load])
    result, wanted = solver.solve(busbar=rows), solver.solve()
    assert_array_equal(result.status, [Status.CONVERGED, Status.ISLANDED])
    assert_allclose(result.vm[0, 12:], wanted.vm[0, SUBSTATIONS], atol=1e-9)
    assert_allclose(result.pf[0], wanted.pf[0], atol=1e-8)
    assert [list(result.lost_buses(k)) for k in (0, 1)] == [[], [net.bus_ids[13]]]
    assert_allclose(result.lost_load, [0, net.pd[3]])
    assert f"cuts off bus {net.bus_ids[13]} " in result.diagnose(1)

    rest = solver.solve(busbar=load, solve_islanded=True)
    lighter = solver.solve(*np.where(np.arange(15) == 3, 0, [net.pd, net.qd]))
    assert_allclose(rest.vm, lighter.vm, atol=1e-9)
    assert np.isnan(solver.margin({"pd": np.eye(15)[13]}, busbar=0 * load).value[0])


@pytest.mark.parametrize(
    "options",
    [
        {"q_limits": "reversible"},
        {"distributed_slack": "pmax", "p_limits": True},
        {"share_outages": True, "p_limits": True, "q_limits": True},
    ],
    ids=str,
)
def test_with_outages_limits_and_own_branches(net, busbar, options):
    size, terminals = len(busbar), net.terminals
    net = net.edited(qg_min=net.gens.qg_min / 4, qg_max=net.gens.qg_max / 4)
    loads, parameters = scenarios(net, size), random_parameters(net, size)
    given = {name: getattr(parameters, name) for name in ("x", "tap")} | {"pg": loads["pg"]}
    given["outage"] = terminals.row[chosen(net, "to")][:size]
    given["gen_outage"] = np.resize([-1, -1, *terminals.row[chosen(net, "gen", 4)]], size)
    result = sable.Solver(net, **options).solve(busbar=busbar, solve_islanded=True, **given)
    assert result.converged.sum() > 3
    assert result.q_limited.any() == ("q_limits" in options)
    for row, own in enumerate(busbar):
        inputs = {name: values[row, None] for name, values in given.items()}
        solver = sable.Solver(rebuilt_network(net, own), **options)
        wanted = solver.solve(solve_islanded=True, **inputs)
        for name in ("status", "pg", "qg", "pf", "loading", "gen_on", "branch_on", "lost_load"):
            assert_allclose(getattr(result[row], name), getattr(wanted, name), atol=1e-7)


@pytest.mark.parametrize(("seed", "form"), [(1, "raw"), (3, "raw"), (2, "iidm")])
def test_with_ties_dc_lines_and_controls(seed, form, tmp_path):
    if form == "iidm":
        pytest.importorskip("pypowsybl")
    trial = Trial(seed, form, tmp_path)
    net = trial.net.with_busbars(trial.net.bus_ids[trial.columns(trial.net, range(1, 7))])
    busbar = random_splits(net, 6, seed, at_once=1)
    result = sable.Solver(net, **trial.options).solve(busbar=busbar)
    names = (*OUTPUTS, "tap_position", "shunt_position", "bs")
    assert assert_as_rebuilt(result, busbar, names, **trial.options) > 3


def controlled(net):
    """With a tap changer, a switched shunt and an inverter, all at substations."""
    branch = net.terminals.row[chosen(net, "to", 3)][0]
    net = net.with_tap_control(branch, vm=(1.0, 1.01), bus=net.bus_ids[3])
    net = net.with_shunt_control(net.bus_ids[3], vm=(1.0, 1.01), limits=(-0.2, 0.2))
    net = net.added(gens={"bus": net.bus_ids[3], "pg": 0.1})
    return net.with_volt_var([net.n_gen - 1], vm=[0.98, 1.04], q=[0.05, -0.05])


def test_devices_follow_their_terminals_and_keep_their_positions_in_time(net):
    net = controlled(net)
    busbar = random_splits(net, 12, at_once=3)
    solver = sable.Solver(net, controls=True)
    result = solver.solve(busbar=busbar)
    names = ("vm", "qg", "tap", "bs", "tap_position", "shunt_position")
    assert assert_as_rebuilt(result, busbar, names, controls=True) > 3
    assert busbar[result.converged][:, chosen(net, "shunt", 3)].any()

    # A heavy load moves the devices, and they are still there on the other busbar.
    rows = np.array([0 * chosen(net), chosen(net, bus=3)])
    qd = net.qd + np.outer([1.0, 0.97], np.eye(15)[3])
    series = solver.solve(qd=qd, busbar=rows, chronological=True)
    wanted = solver.solve(qd=qd, chronological=True)
    for name in ("tap_position", "shunt_position", "pf"):
        assert_allclose(getattr(series, name), getattr(wanted, name), atol=1e-7)


def test_remote_regulation_follows_a_substation_onto_its_second_busbar():
    plain = sable.load(CASE)
    gens, branches = plain.gens, plain.branches
    is_alone = np.bincount(gens.bus)[gens.bus] == 1
    gen = np.flatnonzero(is_alone & gens.on & gens.regulates & (gens.bus != 0))[0]
    neighbours = np.append(
        branches.to_bus[branches.from_bus == gens.bus[gen]],
        branches.from_bus[branches.to_bus == gens.bus[gen]],
    )
    held = np.setdiff1d(neighbours, gens.bus)[0]
    plain = plain.edited(gens={"regulated_bus": np.where(np.arange(plain.n_gen) == gen, held, -1)})
    net = plain.with_busbars(plain.bus_ids[[held]])
    result = sable.Solver(net).solve(busbar=np.outer([0, 1], np.ones(len(net.terminals))))
    assert_allclose(result.vm[[0, 1], [held, -1]], net.vg[gen], atol=1e-8)
    assert_allclose(result.qf[1], sable.Solver(plain).solve().qf[0], atol=1e-7)


def test_parted_generators_keep_their_shares_and_their_order_in_remote_regulation():
    plain = sable.load(CASE)
    pair = np.flatnonzero(plain.gens.bus == SUBSTATIONS[2])
    other = np.flatnonzero(plain.gens.regulates & ~np.isin(plain.gens.bus, SUBSTATIONS))[0]
    held = np.full(plain.n_gen, -1)
    held[pair] = plain.gens.bus[other]
    plain = plain.edited(gens={"regulated_bus": held, "q_share": 1.0, "on": True})
    plain = replace(plain, rules=plain.rules._replace(plants_keep_q_share=True))
    net = plain.with_busbars(plain.bus_ids[[SUBSTATIONS[2]]])
    busbar = random_splits(net, 4)
    busbar[:, chosen(net, "gen")] = 0, 1
    assert assert_as_rebuilt(sable.Solver(net).solve(busbar=busbar), busbar, ["vm", "qg"])


def test_loads_may_lack_the_columns_of_the_second_busbars(net, busbar):
    solver, count = sable.Solver(net), net.n_bus - len(SUBSTATIONS)
    zip_load = np.zeros((net.n_bus, 2, 2))
    zip_load[:count, 0, 0] = 0.01
    pd = np.linspace(0.8, 1.1, len(busbar))[:, None] * net.pd
    whole = solver.solve(busbar=busbar, pd=pd, qd=net.qd / 2, zip_load=zip_load)
    short = {"pd": pd[:, :count], "qd": net.qd[:count] / 2, "zip_load": zip_load[:count]}
    assert whole.converged.all()
    assert_array_equal(solver.solve(busbar=busbar, **short).vm, whole.vm)
    summary = studies.solve(net, {"busbar": busbar, **short})
    assert summary.to_dict()["vm_min"] == pytest.approx(np.nanmin(whole.vm))


def test_loads_keep_their_shares_unless_they_have_none(net):
    total = net.pd[3] + 1j * net.qd[3]
    thirds, opposed = (
        replace(net, bus_parts=BusParts(bus=[3, 3], value=total * np.array(shares)))
        for shares in ([1 / 3, 2 / 3], [2, -1])
    )
    assert chosen(opposed, "load", 3).sum() == 1
    moved = chosen(thirds, "from", 3) | (chosen(thirds, "load", 3) & (thirds.terminals.row == 1))
    result = sable.Solver(thirds).solve(2 * net.pd, busbar=moved)
    rows = thirds.terminals.row[chosen(thirds, "from", 3)]
    assert_allclose(-result.pf[0, rows].sum(), 2 * net.pd[3] * 2 / 3, atol=1e-8)


WRT = ("pd", "qd", "pg", "qg", "vg", "x", "tap", "closed", "bs", "zip_load", "volt_var_q")


def test_derivatives_agree_with_differences(net):
    net = controlled(net)
    net = replace(net, tap_changers=type(net.tap_changers).none())
    net = replace(net, switched_shunts=replace(net.switched_shunts, enabled=False))
    solver = sable.Solver(net, controls=True, distributed_slack="pmax", tol=1e-12)
    busbar = random_splits(net, 20, at_once=3)
    busbar = busbar[solver.solve(busbar=busbar).converged][:3]
    given = {name: getattr(net, name) for name in ("pd", "qd", "pg", "vg", "x", "tap", "bs")}
    given |= {"qg": net.gens.qg, "closed": 1.0 * net.branches.on, "volt_var_q": net.volt_var.q}
    given["zip_load"] = 0.3 * np.c_[net.pd, net.qd][:, None].repeat(2, axis=1)
    result, random = solver.solve(busbar=busbar, **given), np.random.default_rng(0)
    weights = {name: random.normal(size=getattr(result, name).shape) for name in OUTPUTS}

    def weighed(fields):
        return sum(np.nansum(weights[name] * fields[name], axis=1) for name in OUTPUTS)

    pulled = result.vjp(weights, WRT)
    for name in WRT:
        change = random.normal(size=given[name].shape) * (given[name] != 0)
        ahead, behind = (
            solver.solve(busbar=busbar, **given | {name: given[name] + step * change})
            for step in (1e-7, -1e-7)
        )
        wanted = weighed({n: (getattr(ahead, n) - getattr(behind, n)) / 2e-7 for n in OUTPUTS})
        found = (pulled[name] * change).reshape(len(busbar), -1).sum(axis=1)
        assert_allclose(found, wanted, rtol=1e-5, atol=1e-5, err_msg=name)
        assert_allclose(weighed(result.jvp({name: change}, OUTPUTS)), found, atol=1e-8)


def test_margins_and_sensitivities_are_the_rebuilt_grids(net, busbar):
    solver = sable.Solver(net)
    margin = solver.margin(max_loading=1.0, ignore_existing=True, busbar=busbar)
    slopes = sable.sensitivities(solver, "loading", "x", busbar=busbar)
    assert np.isin(margin.element, net.terminals.row[chosen(net, "to")]).any()
    for row, own in enumerate(busbar[:3]):
        rebuilt = sable.Solver(rebuilt_network(net, own))
        wanted = rebuilt.margin(max_loading=1.0, ignore_existing=True)
        assert_allclose(margin.value[row], wanted.value[0], atol=1e-6)
        assert margin.describe(row) == wanted.describe(0)
        wanted = sable.sensitivities(rebuilt, "loading", "x")
        assert_allclose(slopes.values[row], wanted.values[0], atol=1e-6)


def test_the_layer_agrees_also_when_mapped_or_compiled(net, busbar):
    torch = pytest.importorskip("torch")
    from sable.layer import PowerFlow

    layer, row = PowerFlow(net), int(net.terminals.row[chosen(net, "to", 0)][0])
    wanted = sable.Solver(net).solve(busbar=busbar, outage=[row], solve_islanded=True)
    weights = {"loading": np.ones(net.n_branch), "qg": np.ones(net.n_gen)}
    gradients = wanted.vjp(weights, ["pd", "x"])
    given = [torch.tensor(each) for each in (net.pd, net.x, busbar)]

    def loss(pd, x, busbar):
        out = layer(pd, x=x, busbar=busbar, outage=torch.tensor([row]), solve_islanded=True)
        return out.loading.sum() + out.qg.sum()

    each = torch.func.vmap(torch.func.grad(loss, (0, 1)), (None, None, 0))(*given)
    for found, name in zip(each, ("pd", "x"), strict=True):
        assert_allclose(found, gradients[name], atol=1e-7)
    pd = given[0].requires_grad_()
    torch.compile(loss, backend="aot_eager", fullgraph=True)(*given).backward()
    assert_allclose(pd.grad, gradients["pd"].sum(axis=0), atol=1e-7)

    out = layer(busbar=busbar)
    assert layer.mismatch(out.va, out.vm, pg=out.pg, qg=out.qg, busbar=busbar).abs().max() < 1e-7
    assert_allclose(layer.flows(out.va, out.vm, busbar=busbar)[0], out.pf, atol=1e-12)
    with pytest.raises(sable.InputError, match=f"row {net.n_branch} in .* to {net.n_branch - 1},"):
        layer(busbar=busbar, outage=[net.n_branch])
    with pytest.raises(sable.InputError, match="busbars are 0 and 1"):
        layer(busbar=2 * busbar)


def test_the_layers_margin_has_a_gradient(net, busbar):
    torch = pytest.importorskip("torch")
    from sable.layer import PowerFlow

    x, limits = torch.tensor(net.x, requires_grad=True), {"max_loading": 3.0, "busbar": busbar}
    PowerFlow(net, tol=1e-11).margin(x=x, **limits).value.sum().backward()
    solver = sable.Solver(net, tol=1e-11)
    change = np.random.default_rng(0).normal(size=net.n_branch) * net.x * 1e-4
    ahead, behind = (solver.margin(x=net.x + way * change, **limits).value for way in (1, -1))
    assert_allclose(x.grad.numpy() @ change, (ahead - behind).sum() / 2, rtol=1e-3)


def test_studies_read_and_store_splits_and_judge_only_busbars_in_use(net, busbar, tmp_path):
    pytest.importorskip("pyarrow")
    header = ",".join(f"busbar:{k + 1}" for k in range(len(net.terminals)))
    np.savetxt(tmp_path / "splits.csv", busbar, "%d", ",", header=header, comments="")
    wanted, band = sable.Solver(net).solve(busbar=busbar), (1.0, 1.02)
    for source, out in (({"busbar": busbar}, "run"), (tmp_path / "splits.csv", "run.npz")):
        summary = studies.solve(net, source, out=tmp_path / out, fields="all", vm_limits=band)
        stored = studies.read_results(tmp_path / out)
        assert_array_equal(stored["busbar"], busbar)
        assert_allclose(stored["vm_pu"], wanted.vm, atol=1e-8)
        assert_allclose(stored["pg_mw"], 100 * wanted.pg, atol=1e-6)
        assert "second busbar of bus" in str(summary)
    unsplit = studies.solve(net, {"busbar": 0 * busbar}, vm_limits=band)
    assert "second busbar" not in str(unsplit)


def test_an_n1_on_a_split_is_that_of_the_rebuilt_grid(net, busbar):
    found = studies.n1(net, {"busbar": busbar[:1]}).outages
    wanted = studies.n1(rebuilt_network(net, busbar[0])).outages
    assert wanted["lost_buses"].any()
    for name in ("status", "lost_buses", "lost_load", "vm_min", "loading_max"):
        assert_allclose(found[name], wanted[name], atol=1e-6, err_msg=name)


def test_a_solver_and_its_result_can_be_pickled(net, busbar):
    solver = sable.Solver(net)
    result = solver.solve(busbar=busbar)
    solver, copy = pickle.loads(pickle.dumps((solver, result)))
    assert_array_equal(copy.loading, result.loading)
    assert_allclose(solver.solve(busbar=busbar, start=copy).vm, result.vm, atol=1e-8)
    assert len(solver.solve(busbar=busbar[:0]).pf) == 0


def test_what_cannot_be_meant_is_refused(net, busbar):
    solver, label = sable.Solver(net), net.bus_ids[3]
    for call, words in (
        (lambda: solver.solve(busbar=2 * busbar), "is 2 for terminal .* busbars are 0 and 1"),
        (lambda: solver.solve(busbar=busbar - 0.5), "is -?0.5 for terminal 0 in scenario 0"),
        (lambda: solver.solve(busbar=busbar[:, 1:]), "one value for each terminal"),
        (lambda: sable.Solver(sable.load(CASE)).solve(busbar=busbar), "use net.with_busbars"),
        (lambda: net.with_busbars([label]), f"bus {label} has a second busbar already"),
        (lambda: net.with_busbars([net.bus_ids[12]]), "is a second busbar itself"),
        (lambda: net.with_busbars(net.bus_ids[[1, 1]]), "is named more than once"),
        (lambda: net.with_busbars([999]), "has no bus 999"),
        (lambda: sable.OptimalPowerFlow(net).redispatch(busbar=busbar), "not an optimum"),
        (lambda: studies.solve(net, {"busbar": 3 * busbar}), "busbars are 0 and 1"),
    ):
        with pytest.raises(sable.InputError, match=words):
            call()
