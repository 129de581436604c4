"""A PyPSA network and its time series give the answers of `network.pf()`."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest

import sable
from sable import studies
from sable.pypsa import results, rows, scenarios

pypsa = pytest.importorskip("pypsa", reason="PyPSA has an environment of its own; run .ci/pypsa")
pd = pytest.importorskip("pandas")

pytestmark = pytest.mark.filterwarnings("error::sable.SableWarning", "ignore:The inplace keyword")

HOURS = pd.date_range("2030-01-01", periods=4, freq="h")
COMPARED = {
    "buses": ("v_mag_pu", "v_ang", "p", "q"),
    **dict.fromkeys(("lines", "transformers"), ("p0", "q0", "p1", "q1")),
    **dict.fromkeys(("generators", "storage_units", "stores"), ("p", "q")),
    "links": ("p0", "p1"),
}


def build():
    """Two islands that a link joins, with one of every component."""
    n = pypsa.Network(name="mixed")
    n.set_snapshots(HOURS)

    def series(mean, spread=0.3):
        return pd.Series(mean * (1 + spread * np.sin(mean + np.arange(4))), HOURS)

    n.add("Bus", ["north", "east", "south"], v_nom=110, v_mag_pu_set=[1.02, 1, 1], country="DE")
    n.add("Bus", ["town", "village", "far", "farther"], v_nom=20, v_mag_pu_min=0.95, country="AT")
    n.buses_t.v_mag_pu_set["south"] = series(1.01, 0.005)
    n.add("Line", "ne", bus0="north", bus1="east", r=2, x=8, b=6e-5, g=1e-6, s_nom=80)
    n.add("Line", "es", bus0="east", bus1="south", r=3, x=9, s_nom=60, s_max_pu=0.7)
    n.add(
        "Line",
        "sn",
        bus0="south",
        bus1="north",
        type="149-AL1/24-ST1A 110.0",
        length=30,
        num_parallel=2,
    )
    n.add("Line", "spare", bus0="north", bus1="east", r=1, x=4, active=False)
    n.add("Line", "rural", bus0="town", bus1="village", r=0.5, x=0.6)
    n.add("Line", "remote", bus0="far", bus1="farther", r=0.5, x=0.6)
    data = {
        "bus0": "east",
        "bus1": "town",
        "r": 0.004,
        "x": 0.12,
        "g": 0.001,
        "b": -0.004,
        "s_nom": 40,
    }
    n.add("Transformer", "t", **data, tap_ratio=0.98, phase_shift=2)
    n.add("Transformer", "pi", **data, tap_ratio=1.03, tap_side=1, model="pi")
    n.add(
        "Transformer",
        "typed",
        bus0="south",
        bus1="village",
        type="mine",
        tap_position=3,
        num_parallel=2,
    )
    nameplate = {"s_nom": 25, "vsc": 12, "vscr": 0.3, "pfe": 14, "i0": 0.07, "phase_shift": 1}
    n.add("TransformerType", "mine", **nameplate, tap_side=1, tap_neutral=1, tap_step=1.5)
    n.add("Generator", "wind", bus="north", p_set=series(9), q_set=2, p_nom=20)
    n.add("Generator", "grid", bus="north", control="Slack", p_set=0, p_nom=200, marginal_cost=30)
    n.add("Generator", "gas", bus="south", control="PV", p_set=series(20), p_nom=50)
    n.add("Generator", "coal", bus="south", control="PV", p_set=5, q_set=series(1))
    n.add("Generator", "oil", bus="south", control="Slack", p_set=1)
    n.add("Generator", "old", bus="east", p_set=50, active=False)
    n.add("Generator", "diesel", bus="farther", p_set=0)
    n.add("Load", "homes", bus="town", p_set=series(30), q_set=series(8))
    n.add("Load", "works", bus="town", p_set=12, q_set=3)
    n.add("Load", "farms", bus="village", p_set=series(14))
    n.add("Load", "shut", bus="village", p_set=99, active=False)
    n.add("Load", "mine", bus="far", p_set=6, q_set=1)
    n.add("StorageUnit", "battery", bus="village", p_set=series(-2), q_set=0.5)
    n.add("Store", "tank", bus="town", p_set=1.5)
    n.add("ShuntImpedance", "bank", bus="town", g=1e-4, b=0.01)
    n.add("Link", "cable", bus0="east", bus1="far", p_set=series(4), efficiency=series(0.9, 0.05))
    return n


@pytest.fixture(scope="module")
def network():
    return build()


@pytest.fixture
def own(network):
    return network.copy()


def solve(n, **keywords):
    grid = sable.load(n)
    return sable.Solver(grid, tol=1e-11).solve(**scenarios(grid, n), **keywords)


def assert_matches(result, n, compared=COMPARED):
    n = n.copy()
    with warnings.catch_warnings(action="ignore"):
        assert n.pf(x_tol=1e-9).converged.all(axis=None)
    for component, attributes in compared.items():
        for attribute in attributes:
            ours = results(result, component, attribute)
            theirs = n.c[component].dynamic[attribute].reindex(columns=ours.columns).fillna(0)
            assert ours.index.equals(n.snapshots)
            np.testing.assert_allclose(ours, theirs, 0, 1e-7, err_msg=f"{component}.{attribute}")


def test_every_component_in_every_snapshot(network):
    before = network.copy()
    result = solve(network)
    assert network.equals(before)
    assert np.ptp(results(result, "lines", "p0")["ne"]) > 1
    assert_matches(result, network)


def test_the_grid_is_the_first_snapshot_and_keeps_names_and_limits(network):
    grid = sable.load(network)
    np.testing.assert_allclose(sable.Solver(grid).solve().vm[0], solve(network).vm[0], atol=1e-8)
    town, line = grid.bus_index("town"), rows(grid, "lines", "es")
    assert (grid.buses.vm_min[town], grid.area_names[grid.buses.area[town]]) == (0.95, "AT")
    assert (grid.branches.name[line], grid.branches.rating[line, 0]) == ("es", 0.6)
    assert grid.max_loading[line] == 0.7
    slack = rows(grid, "generators", "grid")
    assert (grid.gens.pg_max[slack], grid.gens.cost[slack, 5]) == (2, 30)
    assert grid.dc_lines.name.tolist() == ["cable"]
    ends = grid.gens.bus[[grid.dc_lines.from_gen[0], grid.dc_lines.to_gen[0]]]
    assert grid.buses.name[ends].tolist() == network.links.loc["cable", ["bus0", "bus1"]].tolist()
    assert grid.limits.value[grid.limits.branch == rows(grid, "lines", "ne")].tolist() == [0.8, 0.8]
    parts = dict(zip(grid.bus_parts.name, grid.bus_parts.value, strict=True))
    assert [parts["works"], parts["shut"], parts["bank"]] == pytest.approx(
        [0.12 + 0.03j, 0, 0.0004 + 0.04j]
    )


def test_added_equipment_is_there_in_every_snapshot(own):
    grid = sable.load(own)
    base = grid.base_mva
    grid = grid.added(
        buses={"id": "farm"},
        branches={"from_bus": "east", "to_bus": "farm", "x": 5 * base / 110**2},
        gens={"bus": "farm", "pg": 7 / base, "vg": 1.015},
        loads={"bus": ["farm", "east"], "pd": 2 / base},
    )
    result = sable.Solver(grid, tol=1e-11).solve(**scenarios(grid, own))
    own.add("Bus", "farm", v_nom=110, v_mag_pu_set=1.015)
    own.add("Line", "spur", bus0="east", bus1="farm", x=5)
    own.add("Generator", "panels", bus="farm", p_set=7, control="PV")
    own.add("Load", ["barn", "mill"], bus=["farm", "east"], p_set=2)
    assert_matches(result, own, {"buses": ["v_mag_pu", "p", "q"], "lines": ["p0", "q0"]})


def test_an_outage(own):
    result = solve(own, outage=rows(sable.load(own), "lines", ["es"]))
    own.lines.loc["es", "active"] = False
    assert_matches(result, own)


def test_some_snapshots_of_changed_set_points(own):
    grid = sable.load(own)
    own.loads_t.p_set.loc[HOURS[2], "homes"] = 50
    result = sable.Solver(grid).solve(**scenarios(grid, own, ["2030-01-01 02:00", HOURS[0]]))
    assert results(result, "buses", "p")["town"].to_dict() == pytest.approx(
        {HOURS[2]: -60.5, HOURS[0]: -10.5 - own.loads_t.p_set["homes"].iloc[0]}
    )


def test_a_gap_in_a_load_fails_only_its_snapshot(own):
    own.loads_t.p_set.loc[HOURS[2], "homes"] = np.nan
    with pytest.warns(sable.ConvergenceWarning):
        assert solve(own).converged.tolist() == [True, True, False, True]


def test_investment_periods(own):
    own.periods = [2030, 2040]
    assert_matches(solve(own), own, {"buses": ["v_mag_pu"]})


def test_the_new_components_api(network):
    with pypsa.option_context("api.new_components_api", True):
        result = solve(network)
    np.testing.assert_array_equal(result.vm, solve(network).vm)


def test_other_carriers_are_left_out_and_their_links_are_kept(own):
    own.add("Bus", ["heat", "gas"], carrier=["heat", "gas"])
    own.add("Generator", ["boiler", "well"], bus=["heat", "gas"])
    own.add("Link", "chp", bus0="gas", bus1="heat", bus2="village", p_set=10, efficiency2=0.35)
    with pytest.warns(sable.CaseWarning, match="buses 'heat', 'gas'.*carrier"):
        result = solve(own)
    assert results(result, "buses", "v_mag_pu")["heat"].isna().all()
    assert results(result, "links", "p2")["chp"].tolist() == pytest.approx([-3.5] * 4)
    assert_matches(result, own, {"lines": ["p0", "q0"]})


def test_an_island_without_a_generator(own):
    own.remove("Generator", "diesel")
    with pytest.warns(sable.CaseWarning, match="buses 'far'.*slack"):
        result = solve(own)
    own.add("Generator", "needed by pf", bus="far")
    assert_matches(result, own, {"buses": ["v_mag_pu"], "lines": ["p0"]})


def test_a_grid_is_usable_without_pypsa(network):
    code = (
        "import pickle, sys; sys.modules['pypsa'] = None; import sable.pypsa;"
        "print(sable.pypsa.rows(pickle.load(sys.stdin.buffer), 'transformers', 'pi'))"
    )
    stored = pickle.dumps(sable.load(network))
    assert subprocess.check_output([sys.executable, "-c", code], input=stored).strip() == b"7"


@pytest.mark.parametrize(
    ("component", "name", "attribute", "value", "words"),
    [
        ("lines", "ne", "bus1", "nowhere", "lines 'ne': its bus1"),
        ("lines", "sn", "type", "unknown", "lines 'sn': its type"),
        ("lines", "sn", "length", 0, "lines 'sn': its impedance"),
        ("transformers", "t", "s_nom", 0, "transformers 't'.*s_nom"),
        ("generators", "gas", "control", "pv", "generators 'gas': control"),
        ("loads", "works", "p_set", np.inf, "loads 'works': p_set"),
        ("buses", "east", "v_nom", 0, "buses 'east': v_nom"),
        ("buses", "east", "carrier", "DC", "buses 'east'.*DC"),
    ],
)
def test_refusals_name_the_component(own, component, name, attribute, value, words):
    own.c[component].static.loc[name, attribute] = value
    with pytest.raises(sable.CaseError, match=words):
        sable.load(own)


def test_wrong_arguments(own):
    grid = sable.load(own)
    with pytest.raises(sable.InputError, match="no snapshot '2031-01-01'"):
        scenarios(grid, own, "2031-01-01")
    with pytest.raises(sable.InputError, match="lines lack 't'"):
        rows(grid, "lines", ["t"])
    with pytest.raises(sable.InputError, match="for a PyPSA network"):
        scenarios(sable.load("demo"), own)
    own.add("Generator", "new", bus="town")
    with pytest.raises(sable.InputError, match="generators differ from the grid's"):
        scenarios(grid, own)
    own.set_scenarios(["wet", "dry"])
    with pytest.raises(sable.CaseError, match="stochastic"):
        sable.load(own)


def three_hours():
    network = pypsa.Network()
    network.set_snapshots(pd.date_range("2030-01-01", periods=3, freq="h"))
    network.add("Bus", ["plant", "town"], v_nom=110)
    network.add("Line", "line", bus0="plant", bus1="town", r=1, x=4, s_nom=100)
    network.add("Generator", "gas", bus="plant", control="Slack", p_nom=500, p_set=0)
    network.add("Load", "homes", bus="town", p_set=70)
    return network, lambda *values: pd.Series(values, network.snapshots, float)


def summary_of(network, **options):
    grid = sable.load(network)
    return studies.solve(grid, scenarios(grid, network), **options)


@pytest.mark.parametrize("shares", [(1, 0.5, 0.5), (0.5, 1, 0.6), (0, 0.8, 0.7)])
def test_a_rating_follows_each_snapshot(shares):
    network, series = three_hours()
    network.lines_t.s_max_pu["line"] = series(*shares)
    summary = summary_of(network)
    assert summary.with_overload == 2
    network.pf()
    mva = np.hypot(network.lines_t.p0["line"], network.lines_t.q0["line"]).to_numpy()
    assert summary.loading.min[0] == pytest.approx(mva[0] / (100 * max(shares)))


@pytest.mark.parametrize("chunk_size", [1, 3])
def test_a_generator_is_judged_by_its_own_hours_limits(chunk_size):
    network, series = three_hours()
    sun = {"p_nom": 50, "p_max_pu": series(0, 0.5, 1)}
    network.add(
        "Generator", "sun", bus="town", p_set=series(0, 20, 40), q_set=series(0, 1, 2), **sun
    )
    network.add("Generator", "too much", bus="town", p_set=series(0, 30, 40), **sun)
    network.add("StorageUnit", "store", bus="town", p_nom=20, p_set=series(0, -20, -20))
    coal = {"p_nom": 20, "p_min_pu": 0.4, "committable": True}
    network.add("Generator", "coal", bus="town", p_set=series(10, 0, 0), **coal)
    outputs = summary_of(network, chunk_size=chunk_size).generators
    assert (outputs.with_p_violation, outputs.with_q_violation) == (1, 0)
    observed = outputs.observed["pg"]
    assert observed.extremes.beyond().tolist() == [2]
    found = observed.extremes.peak[2], *observed.limits[1][1:3], outputs.pg.max[2]
    np.testing.assert_allclose(found, [0.3, 0.5, 0.25, 0.4])


def test_a_units_results_are_in_its_own_sign():
    network, series = three_hours()
    network.add("Generator", "in kW", bus="town", sign=1e-3, p_set=series(0, 900, 500), q_set=40)
    network.add("StorageUnit", "draws", bus="town", sign=-1, p_set=series(1, 2, 3))
    grid = sable.load(network)
    result = sable.Solver(grid).solve(**scenarios(grid, network))
    network.pf()
    for kind in ("generators", "storage_units"):
        for power in "pq":
            expected = getattr(network, f"{kind}_t")[power]
            np.testing.assert_allclose(results(result, kind, power), expected, atol=1e-5)


def test_a_generator_that_holds_no_voltage_replaces_a_lost_slack():
    network = pypsa.Network()
    network.add("Bus", ["plant", "town"], v_nom=110)
    network.add("Line", "line", bus0="plant", bus1="town", x=4, s_nom=100)
    network.add("Generator", "gas", bus="plant", control="Slack", p_nom=500, p_set=0)
    network.add("Generator", ["sun", "coal"], bus="town", p_nom=[10, 200], p_set=[5, 20])
    network.add("Load", "homes", bus="town", p_set=70, q_set=10)
    grid = sable.load(network)
    result = sable.Solver(grid).solve(gen_outage=[0, -1], outage=[-1, 0], solve_islanded=True)
    np.testing.assert_allclose(result.pg * grid.base_mva, [[0, 5, 65]] * 2, atol=1e-5)
    np.testing.assert_allclose(result.qg * grid.base_mva, [[0, 0, 10]] * 2, atol=1e-5)
    np.testing.assert_allclose(result.vm[:, 1], 1)


def test_a_link_stops_as_a_whole_and_keeps_its_efficiency(own):
    own.add("Link", "fork", bus0="east", bus1="far", bus2="village", p_set=2, efficiency2=0.3)
    own.add("Link", "back", bus0="east", bus1="far", p_set=-1, efficiency=0.8)
    grid = sable.load(own)
    result = solve(own, gen_outage=rows(grid, "links", ["fork"])[:, 2])
    own.links.loc["fork", "p_set"] = 0
    assert_matches(result, own)

    pg, ends = grid.pg.copy(), rows(grid, "links", "back")[:2]
    pg[ends[0]] = -0.05
    assert sable.Solver(grid).solve(pg=pg).pg[0, ends].tolist() == pytest.approx([-0.05, 0.04])
    own.links.loc["back", "efficiency"] = 0.7
    with pytest.raises(sable.InputError, match="efficiency of link 'back'"):
        scenarios(grid, own)


def test_a_tripped_load_takes_its_own_series_with_it():
    n = pypsa.Network()
    n.set_snapshots(HOURS)
    n.add("Bus", ["a", "b"], v_nom=110)
    n.add("Line", "ab", bus0="a", bus1="b", r=2, x=10, s_nom=100)
    n.add("Generator", "g", bus="a", control="Slack")
    n.add("Load", "town", bus="b", p_set=pd.Series([50, 20, 70, 40], HOURS))
    n.add("Load", "solar", bus="b", p_set=pd.Series([-49, -23, -5, 0], HOURS))
    grid = sable.load(n)
    report = studies.n1(grid, scenarios(grid, n), contingencies={"sun": {"loads": ["solar"]}})
    n.remove("Load", "solar")
    n.pf()
    wanted = np.hypot(n.lines_t.p0, n.lines_t.q0).to_numpy().max() / 100
    assert report.outages["loading_max"][0] == pytest.approx(wanted, abs=1e-6)
