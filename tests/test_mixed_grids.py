"""What must hold whatever a grid combines. The grids are those of `mixed_grids`."""

import pickle
from functools import cached_property

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import studies
from sable.grid.tables import GeneratorKind
from tests.mixed_grids import BUSES, iidm_network, plan_of, raw_text
from tests.reading import psse

pytestmark = pytest.mark.filterwarnings(
    "ignore::sable.SableWarning", "ignore::DeprecationWarning:pypowsybl"
)

OUTPUTS = ("va", "vm", "pg", "qg", "pf", "qf", "pt", "qt", "loading")
OPTIONS = (
    {},
    {"controls": True},
    {"share_outages": True, "distributed_slack": None, "unit_rules": True},
    {"distributed_slack": "pmax", "p_limits": True, "controls": True},
)


class Trial:
    """One grid. Its scenarios take out each branch and each generator row in turn."""

    def __init__(self, seed, form, folder):
        self.plan, self.form, self.folder = plan_of(seed), form, folder
        self.random = np.random.default_rng(seed)
        self.options = OPTIONS[seed % len(OPTIONS)] | {"tol": 1e-11}
        self.net = net = self.load()
        self.solver = sable.Solver(net, **self.options)
        rows = np.arange(-1, net.n_branch + net.n_gen)
        scale = self.random.uniform(0.9, 1.3, (len(rows), net.n_bus))
        self.inputs = {
            "pd": scale * net.pd,
            "qd": scale * net.qd,
            "outage": np.where(rows < net.n_branch, rows, -1),
            "gen_outage": np.maximum(rows - net.n_branch, -1),
        }

    def load(self, off=()):
        if self.form == "raw":
            return psse.read(self.folder, raw_text(self.plan, off))
        return sable.load(iidm_network(self.plan, off))

    def solve(self, **changes):
        return self.solver.solve(**self.inputs | changes, solve_islanded=True)

    @cached_property
    def result(self):
        result = self.solve()
        assert result.converged.mean() > 0.5
        return result

    def columns(self, net, buses=range(1, BUSES + 1)):
        return net.bus_index([k if self.form == "raw" else f"B{k}" for k in buses])

    def row_of(self, line):
        branches, ends = self.net.branches, sorted(self.columns(self.net, line.ends))
        joins = (np.sort(np.c_[branches.from_bus, branches.to_bus]) == ends).all(axis=1)
        (row,) = np.flatnonzero(joins & np.isclose(branches.x, line.x))
        return row


@pytest.fixture(scope="module")
def trial(request, tmp_path_factory):
    seed, form = request.param
    if form == "iidm":
        pytest.importorskip("pypowsybl")
    return Trial(seed, form, tmp_path_factory.mktemp("mixed"))


def on(*grids):
    return pytest.mark.parametrize("trial", grids, indirect=True, ids=str)


# The slower tests take only one grid. In the first a unit on its curve is tied to a STATCOM, and
# in the second two machines share a bus with a third's remote regulation.
RAW, REGULATED, IIDM = (0, "raw"), (3, "raw"), (2, "iidm")
on_all = on(RAW, REGULATED, IIDM)


def assert_same(found, wanted, rows=slice(None), atol=1e-7):
    assert_array_equal(found.status, wanted.status[rows])
    for name in OUTPUTS:
        assert_allclose(getattr(found, name), getattr(wanted, name)[rows], atol=atol, err_msg=name)


def assert_balanced(result, pd, qd):
    """Kirchhoff's law at each bus, with all that the result reports."""
    net, vm = result.net, result.vm
    by_law = np.zeros((net.n_bus, 2, 2)) if net.buses.zip_share is None else net.buses.zip_share
    left = -(result.gs - 1j * result.bs) * vm**2
    for part, load in enumerate((pd, 1j * qd)):
        left -= load * (1 + by_law[:, 0, part] * (vm - 1) + by_law[:, 1, part] * (vm**2 - 1))
    np.add.at(left.T, net.gens.bus, (result.pg + 1j * result.qg).T)
    np.subtract.at(left.T, net.branches.from_bus, (result.pf + 1j * result.qf).T)
    np.subtract.at(left.T, net.branches.to_bus, (result.pt + 1j * result.qt).T)
    assert_allclose(left[result.energised & result.converged[:, None]], 0, atol=1e-7)


@on_all
def test_power_is_conserved(trial):
    good, net = trial.result.converged, trial.net
    assert_balanced(trial.result, trial.inputs["pd"], trial.inputs["qd"])
    result = trial.result[good]
    assert (result.pg[:, net.dc_lines.gens].sum(axis=2) <= 1e-9).all()
    assert (result.pf + result.pt >= -1e-9).all()
    assert (result.pg[~result.gen_on] == 0).all()
    assert (result.pf[~result.branch_on] == 0).all()
    is_unit = net.gens.kind == GeneratorKind.GENERATOR
    has_no_power = ~is_unit & ~np.isin(np.arange(net.n_gen), net.dc_lines.gens)
    assert_allclose(result.pg[:, has_no_power], 0, atol=1e-9)
    for row in net.branches.ties:
        ends = result.vm[result.branch_on[:, row]]
        assert_array_equal(
            *(ends[:, bus[row]] for bus in (net.branches.from_bus, net.branches.to_bus))
        )


@on_all
def test_units_keep_their_limits(trial):
    """A RAW file's swing bus has no reactive limit, and nor has the last plant that regulates."""
    result, net = trial.result[trial.result.converged], trial.net
    swing = trial.columns(net, [trial.plan.units[0].bus])
    for unit in trial.plan.units[1:]:
        row = list(net.gens.text_id).index(unit.id)
        pg, qg, high = 100 * result.pg[:, row], 100 * result.qg[:, row], unit.q_max
        if unit.has_curve and trial.form == "raw":
            high = abs(pg) * np.tan(np.arccos(0.85))
        elif unit.has_curve:
            high = np.interp(pg, [0, unit.p_max], [high, high / 3])
        is_swing = result.vm[:, net.gens.bus[row]] == result.vm[:, swing[0]]
        is_last = result.q_limited.any(axis=1) & ~result.gen_on[:, 0]
        assert ((qg <= high + 1e-4) | is_swing | is_last).all(), (unit, qg, high)
        assert (pg <= unit.p_max + 1e-4).all()
        assert (pg >= -1e-4).all()


@on(RAW, IIDM)
def test_a_scenario_ignores_its_neighbours(trial):
    pd, size = trial.inputs["pd"].copy(), len(trial.result)
    pd[::4] *= 200
    pd[1::4, 2] = np.nan
    others = np.flatnonzero(np.arange(size) % 4 > 1)
    among_failures = trial.solve(pd=pd)
    assert np.delete(among_failures.converged, others).mean() < 0.3
    assert_same(among_failures[others], trial.result, others)
    for row in trial.random.choice(size, 4, replace=False):
        alone = trial.solve(**{name: values[[row]] for name, values in trial.inputs.items()})
        assert_same(alone, trial.result, [row])


@on(RAW, REGULATED)
def test_an_outage_is_the_file_with_that_element_off(trial):
    """An outage gives the voltages of a file in which that element is off."""
    net, plan = trial.net, trial.plan
    if trial.options.get("share_outages"):
        return
    outages = {line.id: {"outage": [trial.row_of(line)]} for line in plan.lines[5:-1]}
    for unit in plan.units[1:]:
        outages[unit.id] = {"gen_outage": [list(net.gens.text_id).index(unit.id)]}
    for name, ends in zip(net.dc_lines.name, net.dc_lines.gens, strict=True):
        outages[name] = {"gen_outage": [trial.random.choice(ends)]}
    for name, outage in outages.items():
        found = trial.solver.solve(**outage, solve_islanded=True)
        if found.energised[0, net.gens.bus[0]]:
            without = trial.load([name])
            wanted = sable.Solver(without, **trial.options).solve()
            vm = found.vm[0, trial.columns(net)]
            wanted = np.where(np.isnan(vm), np.nan, wanted.vm[0, trial.columns(without)])
            assert_array_equal(found.converged, True)
            assert_allclose(vm, wanted, atol=1e-6, err_msg=name)


@on(RAW, REGULATED, IIDM, (9, "raw"))  # In the last, an outage leaves a tie without supply.
def test_derivatives_agree_with_differences(trial):
    net, random, result = trial.net, trial.random, trial.result
    given = {"pd": trial.inputs["pd"], "qd": trial.inputs["qd"], "pg": net.pg, "bs": net.bs}
    changes = {name: random.normal(size=values.shape[-1]) for name, values in given.items()}
    changes["pg"][net.dc_lines.gens[:, 1]] = 0
    for name in ("pd", "pg"):  # At 0, these decide who shares the slack.
        changes[name][getattr(net, name) == 0] = 0
    if trial.options.get("controls"):
        changes["bs"] *= 0
    above, below = (
        trial.solve(**{name: given[name] + step * changes[name] for name in given})
        for step in (1e-6, -1e-6)
    )
    pushed = result.jvp(changes, OUTPUTS)
    for name in OUTPUTS[:-1]:
        difference = (getattr(above, name) - getattr(below, name)) / 2e-6
        assert_allclose(pushed[name], difference, atol=2e-4, rtol=1e-4, err_msg=name)
    weights = {name: random.normal(size=pushed[name].shape) for name in OUTPUTS}
    pulled = result.vjp(weights, list(given))
    forward = sum(np.nansum(weights[name] * pushed[name], axis=1) for name in OUTPUTS)
    backward = sum(pulled[name] @ changes[name] for name in given)
    assert_allclose(backward[result.converged], forward[result.converged], rtol=1e-6)


@on(RAW)
def test_the_layer_agrees(trial):
    import torch

    from sable.layer import PowerFlow

    given = {name: torch.tensor(values) for name, values in trial.inputs.items()}
    given["pd"].requires_grad_()
    out = PowerFlow(trial.net, **trial.options)(**given, solve_islanded=True)
    good = trial.result.converged
    assert_array_equal(out.status, trial.result.status)
    for name in OUTPUTS[2:]:
        assert_allclose(getattr(out, name).detach(), getattr(trial.result, name), atol=1e-7)
    (found,) = torch.autograd.grad(out.qf[good].sum() + out.pg[good].square().sum(), given["pd"])
    weights = {"qf": np.ones(trial.net.n_branch), "pg": 2 * np.nan_to_num(trial.result.pg)}
    wanted = np.nan_to_num(trial.result.vjp(weights, "pd")["pd"])
    assert_allclose(found, wanted, atol=1e-6)


@on(RAW)
def test_stored_results_agree(trial):
    for out in (trial.folder / "run.npz", trial.folder / "run"):
        options = trial.options | {"solve_islanded": True, "out": out, "overwrite": True}
        studies.solve(trial.net, trial.inputs, fields=["vm_pu", "qf_mvar"], chunk_size=9, **options)
        stored = studies.read_results(out)
        assert_allclose(stored["vm_pu"], trial.result.vm, atol=1e-7)
        assert_allclose(stored["qf_mvar"], 100 * trial.result.qf, atol=1e-5)
    assert_same(pickle.loads(pickle.dumps(trial.result)), trial.result, atol=0)


@on(RAW)
def test_an_n1_agrees(trial):
    """The study against single solves, and a tripped load against a file that has it off."""
    net, controls = trial.net, bool(trial.options.get("controls"))
    report = studies.n1(net, branches=np.arange(net.n_branch), generators="all", controls=controls)
    assert np.isfinite(report.outages["vm_min"][report.outages["status"] == 0]).all()
    if trial.form == "iidm" and not controls:
        rows = np.arange(net.n_branch)
        wanted = sable.Solver(net).solve(outage=rows, solve_islanded=True)
        assert_array_equal(report.outages["status"][rows], wanted.status)
        assert_allclose(report.outages["vm_min"][rows], np.fmin.reduce(wanted.vm, 1), atol=1e-6)

    loads, options = trial.plan.loads[:3], {"distributed_slack": None}
    listed = {d.id: {"loads": [(d.bus, d.id) if trial.form == "raw" else d.id]} for d in loads}
    found = studies.n1(net, contingencies=listed, **options).outages
    for load, vm_min in zip(loads, found["vm_min"], strict=True):
        wanted = sable.Solver(trial.load([load.id]), **options).solve()
        assert vm_min == pytest.approx(wanted.vm.min(), abs=1e-7)


@on(RAW)
def test_margins(trial):
    """The state at a margin obeys Kirchhoff's law, and every solved scenario has one."""
    rows = np.sort(trial.random.choice(len(trial.result), 3, replace=False))
    given = {name: values[rows] for name, values in trial.inputs.items()}
    along = {"pd": given["pd"], "qd": given["qd"]}
    margin = trial.solver.margin(along, (0.9, 1.2), solve_islanded=True, **given)
    assert np.isfinite(margin.value[trial.result.converged[rows]]).all()
    assert_balanced(margin.result, *((1 + margin.value[:, None]) * v for v in along.values()))
    for k in range(len(rows)):
        assert margin.describe(k)


@on(RAW)
def test_diagnosis_sensitivities_and_data_sets(trial):
    from sable import datasets

    tie = 1 + trial.net.branches.ties[0]
    pd = trial.inputs["pd"].copy()
    pd[tie] *= 200
    assert "Scenario" in trial.solve(pd=pd).diagnose(tie)

    found = sable.sensitivities(trial.solver, "qf", "qd", **trial.inputs, solve_islanded=True)
    change = trial.random.normal(size=trial.net.n_bus)
    assert_allclose(found.values @ change, trial.result.jvp({"qd": change}, "qf")["qf"], atol=1e-6)

    out = trial.folder / "data"
    data = datasets.write(trial.net, out, 12, outages=2, overwrite=True, **trial.options)
    assert len(data)


@on(RAW)
def test_cuda_agrees(trial):
    rows = trial.random.choice(len(trial.result), 3, replace=False)
    given = {name: values[rows] for name, values in trial.inputs.items()}
    found = sable.Solver(trial.net, "cuda", **trial.options).solve(**given, solve_islanded=True)
    assert_same(found, trial.result, rows)
    weights = {"qf": np.ones(trial.net.n_branch)}
    wanted = trial.result.vjp(weights, "pd")["pd"][rows]
    assert_allclose(found.vjp(weights, "pd")["pd"], wanted, atol=1e-5)


def test_a_machine_and_a_statcom_at_one_bus_reach_their_limits_together(tmp_path):
    text = psse.ring(gen="3,'1',0,0,10,-10,1.05", facts="'S',3,0,1,0,0,1.05,20")
    net = psse.read(tmp_path, text.replace("'SOUTH',230,1", "'SOUTH',230,2"))
    result = sable.Solver(net).solve(qd=4 * net.qd)
    assert result.vm[0, 2] < 0.99
    assert_allclose(result.qg[0, 1:], [0.1, 0.2 * result.vm[0, 2]], atol=1e-8)
