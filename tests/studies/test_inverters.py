"""Studies and commands run the inverters' curves, and report what they curtail."""

import json

import numpy as np
import pandas as pd
import pytest

import sable
from sable import studies
from tests.inverters import GENS, assert_obeys, feeder_case, sunny, with_curves

TIMES = pd.date_range("2026-06-01 06:00", periods=12, freq="30min")


@pytest.fixture(scope="module")
def feeder():
    return sable.load(feeder_case())


@pytest.fixture(scope="module")
def net(feeder):
    return with_curves(feeder, s_max=0.05)


def test_curtailed_energy(net, tmp_path):
    pg = sunny(net, 12)["pg"]
    table = pd.DataFrame(100 * pg, columns=[f"pg_mw:{k}" for k in range(1, 7)]).assign(time=TIMES)
    result = sable.Solver(net, controls=True).solve(pg=pg)
    energy = 100 * (pg - result.pg)[:, GENS].sum(axis=0) / 2
    for _ in range(2):  # the second time from the stored parts
        options = {"controls": True, "chunk_size": 5, "out": tmp_path / "run", "resume": True}
        summary = studies.solve(net, table, **options)
        np.testing.assert_allclose(summary.time.curtailed_mwh_by_gen[GENS], energy, 1e-6)
    assert summary.curtailed.max == pytest.approx(result.curtailed.sum(axis=1).max())
    np.testing.assert_allclose(summary.generators.qg.min, result.qg.min(axis=0), 0, 1e-7)
    assert f"Inverters curtail {energy.sum():.4g} MWh" in str(summary)
    assert summary.to_dict()["curtailed"][0]["mwh"] == pytest.approx(energy.max())
    with pytest.warns(sable.CaseWarning, match="only with controls=True"):
        idle = studies.solve(net, table)
    assert idle.curtailed is None
    assert "The curves of 4 inverters" in " ".join(idle.to_report().unchecked)


@pytest.mark.parametrize("name", ["run", "run.npz"])
def test_files_store_the_curtailed_power_where_curves_act(net, feeder, tmp_path, name):
    given, out = sunny(net, 4), tmp_path / name
    studies.solve(net, given, controls=True, out=out)
    wanted = 100 * sable.Solver(net, controls=True).solve(**given).curtailed
    assert wanted.max() > 1
    np.testing.assert_allclose(studies.read_results(out)["curtailed_mw"], wanted, 0, 1e-6)
    studies.solve(feeder, given, out=out, fields="all", overwrite=True)
    assert "curtailed_mw" not in studies.read_results(out)


def test_the_command_takes_curves_and_their_points(feeder, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sable.save(feeder, "feeder.m")
    curves = "[[volt_var]]\ngens = [4, 3]\nvm_pu = [1, 1.1]\nq_mvar = [0, -1]\ns_max_mva = 2.5\n"
    (tmp_path / "curves.toml").write_text(curves)
    (tmp_path / "points.csv").write_text("volt_var_q_mvar:3:2,volt_var_vm_pu:4:1\n-2,0.98\n")
    line = "solve feeder.m --add curves.toml --controls --scenarios points.csv --json"
    found = json.loads(cli(line)[1])
    vm, q = [[0.98, 1.1], [1, 1.1]], [[0, -0.01], [0, -0.02]]
    wanted = sable.Solver(feeder.with_volt_var([3, 2], vm, q, s_max=0.025), controls=True).solve()
    assert found["vm_max"] == pytest.approx(wanted.vm.max(), abs=1e-8)
    assert found["curtailed_mw"]["max"] == pytest.approx(100 * wanted.curtailed.sum())

    for text, words in (
        ("volt_var_vm_pu:4:1\n1\n1.2\n", "row 3, column 1 .* whose voltages rise"),
        ("volt_var_q_mvar:2:1\n0\n", "generator row 2 of feeder has no volt/var curve"),
        ("volt_var_q_mvar:3:3\n0\n", "no point 3"),
    ):
        (tmp_path / "points.csv").write_text(text)
        code, _, errors = cli(line)
        assert code
        assert pd.Series([errors]).str.contains(words).all(), errors


def test_outages_with_curves_that_differ_by_scenario(net):
    given = {"pg": 1.6 * net.pg, "volt_var_q": np.array([1, 0.2])[:, None, None] * net.volt_var.q}
    found = studies.n1(net, given, branches=[1, 2, 5], controls=True)
    solver = sable.Solver(net, controls=True, q_limits="reversible")
    highest = [solver.solve(**given, outage=[row]).vm.max() for row in (1, 2, 5)]
    np.testing.assert_allclose(found.outages["vm_max"], highest, 0, 1e-8)


@pytest.mark.parametrize("name", ["run", "run.npz", "run.csv"])
def test_files_store_the_points_of_the_curves_that_scenarios_set(net, tmp_path, name):
    gen, out = net.volt_var.gen[1] + 1, tmp_path / name
    table = pd.DataFrame({f"volt_var_q_mvar:{gen}:1": [0.5, 1.5]})
    studies.solve(net, table, controls=True, out=out, fields="inputs")
    if name.endswith("csv"):
        stored = pd.read_csv(out).filter(like="volt_var_q_mvar")
        stored.columns = stored.columns.str.removeprefix("volt_var_q_mvar:")
    else:
        stored = studies.read_results(out)["volt_var_q_mvar"]
    wanted = np.tile(100 * net.volt_var.q, (2, 1, 1))
    wanted[:, 1, 0] = 0.5, 1.5
    np.testing.assert_allclose(stored, wanted.reshape(2, -1))
    np.testing.assert_allclose(stored[f"{gen}:1"], [0.5, 1.5])


def test_a_grid_without_curves_cannot_store_their_points(feeder, tmp_path):
    with pytest.raises(sable.InputError, match="volt_watt_share cannot be stored"):
        studies.solve(feeder, {"pg": feeder.pg}, out=tmp_path / "run", fields="volt_watt_share")


def test_hosting_capacity_grows_with_the_curves(net, feeder):
    plain = studies.hosting_capacity(feeder.edited(pg=0.2 * net.pg), [6]).mw[0]
    quiet = net.edited(pg=0.2 * net.pg)
    capacity = studies.hosting_capacity(quiet, [6], controls=True).mw[0]
    assert capacity > 1.2 * plain
    given = {"pd": net.pd - capacity / 100 * (net.bus_ids == 6)}
    result = sable.Solver(quiet, controls=True, q_limits="reversible").solve(**given)
    assert_obeys(quiet, result, given)
    assert max(result.vm.max() / 1.1, result.loading.max()) == pytest.approx(1, abs=1e-4)


def test_an_optimum_says_that_it_does_not_follow_them(net):
    with pytest.warns(sable.CaseWarning, match="an optimum does not follow the curves"):
        opf = sable.OptimalPowerFlow(net)
    with pytest.raises(sable.InputError, match="takes no volt_var_q"):
        opf.redispatch(volt_var_q=net.volt_var.q)


def test_curves_on_a_second_busbar(net):
    split = net.with_busbars([3])
    terminals = split.terminals
    moved = (terminals.kind == "gen") | ((terminals.kind == "from") & (terminals.row == 2))
    given = {"busbar": [0 * moved, moved], "volt_var_q": 1.5 * net.volt_var.q}
    result = sable.Solver(split, controls=True).solve(**given)
    at = result.vm[[0, 1], [2, 6]]
    wanted = np.interp(at, net.volt_var.vm[1], given["volt_var_q"][1])
    np.testing.assert_allclose(result.qg[:, 1], wanted, 0, 1e-9)
    assert abs(np.diff(at)) > 1e-3
    assert not np.isnan(result.curtailed).any()
    gradient = result.vjp({"qg": np.eye(6)[1]}, "volt_var_q")["volt_var_q"]
    assert gradient.shape == (2, 3, 4)
    assert gradient[:, 1].sum(axis=1).min() > 0.5
