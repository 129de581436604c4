"""Scenarios and outages under the user's indices equal runpp on the edited net."""

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pytest

import sable
from sable import studies
from sable.pandapower import result_table, results, rows, scenarios
from tests.reading.nets import assert_matches, mixed_net, pp, solved


@pytest.fixture(scope="module")
def grid():
    return sable.load(mixed_net())


@pytest.fixture(scope="module")
def solver(grid):
    return sable.Solver(grid, tol=1e-10)


def test_every_kind_of_scenario(grid, solver):
    random, base = np.random.default_rng(0), mixed_net()
    profiles = {}
    for table, columns in {
        **dict.fromkeys(("load", "sgen", "storage"), ("p_mw", "q_mvar")),
        "gen": ("p_mw", "vm_pu"),
        "ext_grid": ("vm_pu",),
    }.items():
        for column in columns:
            values, spread = base[table][column].sort_index(), 0.005 if "vm" in column else 0.3
            factors = 1 + random.uniform(-spread, spread, (3, len(values)))
            profiles[table, column] = pd.DataFrame(factors, columns=values.index) * values
    result = solver.solve(**scenarios(grid, **{"_".join(k): v for k, v in profiles.items()}))
    loading = results(result, "line", "loading_percent")
    for scenario in range(3):
        net = mixed_net()
        for (table, column), profile in profiles.items():
            net[table][column] = profile.loc[scenario]
        net = solved(net)
        assert_matches(result, net, scenario)
        expected = net.res_line.loading_percent[loading.columns]
        np.testing.assert_allclose(loading.loc[scenario], expected, atol=1e-4)


def test_the_forms_of_an_argument_agree(grid):
    table = np.tile(mixed_net().load.p_mw, (2, 1))
    table[:, 1], table[:, 3] = [1, 2], 7  # loads 3 and 8
    expected = scenarios(grid, load_p_mw=table)["pd"]
    assert expected[:, grid.bus_index(20)] == pytest.approx([0.09 * 4, 0.09 * 5])
    for form in ({8: 7, 3: [1, 2]}, pd.DataFrame({8: 7, 3: [1, 2]}), table.tolist()):
        np.testing.assert_array_equal(scenarios(grid, load_p_mw=form)["pd"], expected)
    for form in (pd.Series({8: 7, 3: 1}), table[0]):
        np.testing.assert_array_equal(scenarios(grid, load_p_mw=form)["pd"], expected[0])


def test_zip_parts_follow_each_loads_own_power():
    net = mixed_net()
    net.storage["in_service"] = False
    net.load = net.load.drop([1, 6])  # pandapower spreads the NaN of unsupplied ZIP loads
    net.load.loc[3, ["const_z_p_percent", "const_i_q_percent"]] = 80, 40
    grid = sable.load(net)
    arguments = scenarios(
        grid, load_p_mw={3: [6, 0], 4: [0, 6]}, load_q_mvar={3: [2, 0], 4: [0, 2]}
    )
    result = sable.Solver(grid, tol=1e-10).solve(**arguments)
    net.load.loc[[3, 4], ["p_mw", "q_mvar"]] = 6, 2
    for scenario, idle in enumerate((4, 3)):
        net.load.loc[[3, 4], "in_service"] = [idle != 3, idle != 4]
        assert_matches(result, solved(net), scenario)


@pytest.mark.parametrize(
    ("table", "indices"), [("line", [9, 5, 51, 52]), ("trafo", [8, 1]), ("trafo3w", [6])]
)
def test_branch_outages(grid, solver, table, indices):
    result = solver.solve(outage=rows(grid, table, indices), solve_islanded=True)
    for scenario, index in enumerate(indices):
        net = mixed_net()
        net[table].loc[index, "in_service"] = False
        assert_matches(result, solved(net), scenario)


def test_losing_only_an_auxiliary_bus_is_no_islanding(grid, solver):
    with pytest.warns(sable.ConvergenceWarning):
        result = solver.solve(outage=rows(grid, "line", [52, 51]))
    assert result.status.tolist() == [sable.Status.CONVERGED, sable.Status.ISLANDED]
    for table in ("bus", "line", "gen"):
        assert result_table(result, table, -1).isna().all(axis=None)


@pytest.mark.parametrize(("table", "index"), [("gen", 5), ("sgen", 17)])
def test_generator_outages(grid, solver, table, index):
    net = mixed_net()
    net[table].loc[index, "in_service"] = False
    assert_matches(solver.solve(gen_outage=rows(grid, table, [index])), solved(net))


@pytest.mark.parametrize("beside_it", [False, True])
@pytest.mark.parametrize("meshed", [False, True])
def test_an_ordinary_gen_never_stands_in_for_an_ext_grid(beside_it, meshed):
    net = pandapower.networks.mv_oberrhein()
    net.switch["closed"] |= meshed
    bus = net.ext_grid.bus[0] if beside_it else net.trafo.lv_bus.iloc[0]
    pandapower.create_gen(net, bus, p_mw=0.1)
    grid = sable.load(net)
    result = sable.Solver(grid).solve(gen_outage=rows(grid, "ext_grid", [0]), solve_islanded=True)
    net.ext_grid.loc[0, "in_service"] = False
    net = solved(net)
    assert net.res_bus.vm_pu.isna().any() != meshed
    np.testing.assert_allclose(result_table(result, "bus").vm_pu, net.res_bus.vm_pu, atol=1e-6)
    np.testing.assert_allclose(result_table(result, "gen").p_mw, net.res_gen.p_mw, atol=1e-6)


def test_tables_of_different_hours_are_not_paired(grid):
    load, sun = (pd.DataFrame({3: [1.0, 2.0]}, index=hours) for hours in ([7, 8], [8, 7]))
    with pytest.raises(sable.InputError, match="load_q_mvar and load_p_mw have different row"):
        scenarios(grid, load_p_mw=load, load_q_mvar=sun)
    scenarios(grid, load_p_mw=load, load_q_mvar=sun.reset_index(drop=True))


def test_times_survive_into_results_and_a_study(grid, solver):
    hours = pd.date_range("2030-01-01", periods=3, freq="h", tz="Europe/Berlin", name="time")
    given = scenarios(grid, sgen_p_mw={2: 1.0}, load_p_mw=pd.DataFrame({"3": [1, 9, 4]}, hours))
    result = solver.solve(**given)
    loads = results(result, "load", "p_mw")
    pd.testing.assert_series_equal(loads[3], pd.Series([0.9, 8.1, 3.6], hours, name=3))
    assert result_table(result, "load", "2030-01-01 01:00").p_mw[3] == pytest.approx(8.1)
    assert results(result[[2, 0]], "load", "p_mw")[3].to_dict() == pytest.approx(
        {hours[2]: 3.6, hours[0]: 0.9}
    )
    assert studies.solve(grid, given).worst["losses"][0].label == "2030-01-01 01:00:00+01:00"
    single = scenarios(grid, gen_p_mw=pd.DataFrame({5: [3.0]}, ["peak"]))
    assert results(solver.solve(**single), "gen", "p_mw").index.tolist() == ["peak"]


def test_coupled_busbars_keep_their_own_power():
    net = mixed_net()
    pp.create_loads(net, [12, 12], [3, 4], [1, 0.5], index=[20, 21])
    pp.create_sgen(net, 12, 2, 0.3)
    pp.create_shunt(net, 13, 2, 0.1)
    pp.create_ward(net, 12, 2, 1, 0.5, 0.2)
    pp.create_xward(net, 13, 1, 0.4, 0.3, 0.1, 2, 30, 1.01)
    grid = sable.load(net)
    solver = sable.Solver(grid, tol=1e-10)
    result = solver.solve(**scenarios(grid, load_p_mw={20: [1, 9], 11: [5, 2]}))
    net.load.loc[[20, 11], "p_mw"] = 9, 2
    assert_matches(result, solved(net), 1)
    # The solver's own `pd` does not say whose load grew, unless a column has only one.
    result = solver.solve(pd=1.1 * grid.pd)
    assert result_table(result, "bus").p_mw[[12, 13]].notna().all()
    assert result_table(result, "load").p_mw[[20, 8]].tolist() == pytest.approx(
        [np.nan, 1.1 * 4.5], nan_ok=True
    )


def test_a_set_point_counts_for_every_generator_at_its_bus():
    net = mixed_net()
    pp.create_gen(net, 40, 1, 1.02, index=7)
    grid = sable.load(net)
    result = sable.Solver(grid).solve(**scenarios(grid, ext_grid_vm_pu={4: [1.0, 1.04]}))
    assert results(result, "bus", "vm_pu")[40].tolist() == pytest.approx([1.0, 1.04])
    with pytest.raises(sable.InputError, match=r"bus 40 .* scenario 1"):
        scenarios(grid, ext_grid_vm_pu={4: [1.0, 1.04]}, gen_vm_pu={7: [1.0, 1.03]})


def test_a_missing_value_fails_only_its_scenario(grid, solver):
    with pytest.warns(sable.ConvergenceWarning):
        result = solver.solve(**scenarios(grid, load_p_mw={3: [1, np.nan], 2: np.nan}))
    assert result.status.tolist() == [sable.Status.CONVERGED, sable.Status.INVALID_INPUT]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda grid, r: scenarios(grid, load_p_mw={99: 1}), "no load 99"),
        (lambda grid, r: scenarios(grid, load_p_mw=np.ones((4, 2))), "2 columns.*9 rows"),
        (lambda grid, r: scenarios(grid, load_p_mw={3: "a"}), "real numbers"),
        (lambda grid, r: scenarios(grid, load_p_mw={3: [1, 2]}, gen_p_mw={3: [1] * 3}), "3 scen"),
        (lambda grid, r: scenarios(sable.load("demo"), gen_p_mw=[1]), "pandapower net"),
        (lambda grid, r: scenarios(mixed_net(), load_p_mw=[1]), "sable.load"),
        (lambda grid, r: rows(grid, "line", [1]), "no line 1"),
        (lambda grid, r: rows(grid, "line", [True]), "mask"),
        (lambda grid, r: rows(grid, "lines"), "choose from"),
        (lambda grid, r: results(r, "line", "loading"), "loading_percent"),
        (lambda grid, r: result_table(r, "bus", 1), "no scenario 1"),
    ],
)
def test_wrong_arguments(grid, solver, call, words):
    with pytest.raises(sable.InputError, match=words):
        call(grid, solver.solve())


@pytest.mark.parametrize("bus", [3, 4], ids=["at an empty bus", "beside a load"])
def test_added_equipment_is_not_taken_for_a_load_of_the_net(bus):
    net = pandapower.networks.case9()
    grid = sable.load(net).added(
        gens={"bus": bus, "pg": 0.3, "qg": 0.02},
        loads={"bus": bus, "pd": 0.1, "qd": 0.04},
        shunts={"bus": bus, "gs": 0.01, "bs": 0.2},
    )
    result = sable.Solver(grid).solve()
    pandapower.create_sgen(net, bus, 30, 2)
    pandapower.create_load(net, bus, 10, 4)
    pandapower.create_shunt(net, bus, q_mvar=-20, p_mw=1)
    pandapower.runpp(net, lightsim2grid=False, numba=False)
    for table in ("load", "bus"):
        found = result_table(result, table)[["p_mw", "q_mvar"]]
        np.testing.assert_allclose(
            found, net[f"res_{table}"].loc[found.index, found.columns], 0, 1e-5
        )


def test_a_load_that_a_scenario_puts_at_an_empty_bus_shows_there():
    grid = sable.load(pandapower.networks.case9())
    result = sable.Solver(grid).solve(pd=grid.pd + 0.2 * (grid.bus_ids == 3))
    drawn = result_table(result, "bus").p_mw
    assert drawn[3] == pytest.approx(20, abs=1e-5)
    assert drawn[5] == 0
