"""Reports and stored results call elements what the grid's source calls them."""

import dataclasses
import json
import re

import numpy as np
import pandas
import pytest

import sable
from sable import studies
from sable.grid.devices import SwitchedShunts, TapChangers
from sable.grid.estimates import stored_mismatch
from sable.grid.names import Names
from tests import grids

UUID = "_17086487-56ba-4979-b8de-064025a6b4da"
TIGHT = {"vm_limits": (1.02, 1.06)}


@pytest.fixture(scope="module")
def named(net):
    """Bus 13 has a name that would run in a spreadsheet, a terminal and Matplotlib."""
    ids = 100 * net.bus_ids
    grid = net.edited(
        buses={
            "id": ids,
            "name": [*(f"Süd  {k}" for k in ids[:-1]), "=$\\x$\x1b"],
            "area": np.where(ids > 600, 2, 1),
        },
        gens={"text_id": list("1A1B1")},
        branches={"circuit": ["01"] * 17, "name": [""] * 15 + ["Tie", ""]},
    )
    return dataclasses.replace(grid, area_names={1: "East", 2: "West"})


def test_a_summary_has_the_names(named):
    summary = studies.solve(named, studies.Samples(3))
    text, found, row = str(summary), summary.to_dict(), summary.worst["loading"][0].where
    assert 'pu at bus 1300 "=$\\x$?"' in text
    assert re.search(r'bus \d00 "Süd \d00", area 1 "East"', text)
    start, end = named.bus_ids[[named.branches.from_bus[row], named.branches.to_bus[row]]]
    assert f'branch {row + 1} ({start}-{end} circuit 01) "Süd {start} - Süd {end}"' in text
    assert found["buses"]["name"] == named.buses.name.tolist()
    assert found["buses"]["area_name"][5:7] == ["East", "West"]
    assert found["branches"]["name"][15] == "Tie"
    assert found["worst"]["vm_min"][0]["bus_area"] == 2
    assert found["worst"]["loading"][0]["branch_to_bus"] == end
    figure = summary.plot()
    figure.savefig("s.png", dpi=20)
    assert figure.axes[1].get_yticklabels()[0].get_text() == Names(named).branch(row)


def test_findings_have_the_names(named):
    report = studies.n1(named, **TIGHT)
    assert report.name(18) == "generator 2 (bus 200 id A)"
    assert 'branch 16 (1100-1200 circuit 01) "Tie"' in str(report)
    assert "\x1b" not in str(report)
    first = report.to_dict()["overloads"][0]
    assert (first["branch_name"], first["outage_branch_from_bus"]) == ("Tie", 500)
    report.to_csv("f.csv")
    table = pandas.read_csv("f.csv", dtype=str)
    assert table.columns[-1] == "format_version"
    assert table.loc[0, ["branch_name", "branch_circuit"]].tolist() == ["Tie", "'01"]
    assert set(table.bus_name[table.bus == "1300"]) == {"'=$\\x$\x1b"}
    assert set(table.outage_generator_text_id[table.outage_generator == "4"]) == {"B"}
    figure = report.plot()
    figure.savefig("f.png", dpi=20)
    assert '"Tie"' in figure.axes[0].get_yticklabels()[0].get_text()


@pytest.mark.parametrize("out", ["run", "run.npz"])
def test_stored_results_have_the_names(named, out):
    studies.solve(named, out=out, fields="vm_pu")
    assert list(studies.read_results(out)) == ["scenarios", "vm_pu"]
    tables = studies.read_results(out, names=True)
    assert tables["bus"].loc[700].tolist() == ["Süd  700", 2, "West"]
    assert tables["branch"].loc[16].tolist() == ["Tie", "01", 1100, 1200]
    assert tables["generator"].loc[2].tolist() == ["A", 200]


def test_text_ids_stand_for_elements_unless_they_are_too_long(net):
    def column(count, *first):
        return [*first, *[""] * (count - len(first))]

    def texts(count):
        ids = column(count, "NHV1_2", "NHV1_3", UUID, UUID + "2")
        return {"text_id": ids, "name": column(count, "", "North", "South")}

    for kind, table in (("bus", "buses"), ("generator", "gens"), ("branch", "branches")):
        names = Names(net.edited(**{table: texts(getattr(net, table).n_rows)}))
        assert [getattr(names, kind)(row) for row in range(4)] == [
            f"{kind} 1 (NHV1_2)",
            f'{kind} 2 (NHV1_3) "North"',
            f"{kind} 3 (South)",
            f"{kind} 4 ({UUID}2)",
        ]


def test_a_winding_goes_by_its_transformer(net):
    at_star = (net.branches.from_bus == 0) | (net.branches.to_bus == 0)
    ids = np.where(net.bus_ids == 1, -1, net.bus_ids)
    grid = net.edited(buses={"id": ids}, branches={"group": np.where(at_star, 0, -1)})
    assert re.fullmatch(r"branch 3 \((\d+-)+5, winding at 5\)", Names(grid).branch(2))


def test_info_lists_names_ratings_and_ranges(named, cli, monkeypatch):
    taps = TapChangers([8], position=[2], position_range=[[-9, 9]], tap_range=[[0.9, 1.1]])
    shunts = SwitchedShunts([6], bs=[0.1], bs_range=[[-0.2, 0.3]])
    grid = named.edited(ratings=np.tile([1, 1.25, 0], (17, 1)))
    grid = dataclasses.replace(grid, tap_changers=taps, switched_shunts=shunts)
    monkeypatch.setattr(sable, "load", lambda *_, **__: grid)
    text = cli("info x --rows")[1]
    for words in (
        "2 (1 East, 2 West)",
        "A on 17, B on 17\n",
        "1 tap changer, 1 switched shunt",
        'bus 700 "Süd 700", area 2 "West" 110\n',
        "branch A MVA B MVA\n",
        '"Tie" 100 125\n',
        "on position range tap range\n",
        f" 2 -9 to 9 {grid.tap[8]:g} 0.9 to 1.1\n",
        'at MVAr range\n bus 700 "Süd 700" 10 -20 to 30',
    ):
        assert words in re.sub(" +", " ", text)
    columns = json.loads(cli("info x --rows --json")[1])["columns"]
    assert (columns["branch_circuit"][0], columns["tap_changer_branch"]) == ("01", [9])


def test_info_says_how_well_the_stored_state_balances(cli, monkeypatch):
    net = sable.load(grids.random_case(2, n_bus=9))
    net = net.edited(zip_share=np.full((net.n_bus, 2, 2), [[0.2, 0.1], [0.3, 0.5]]))
    solved = sable.Solver(net).solve()
    stored = net.edited(vm=solved.vm[0], va=solved.va[0], pg=solved.pg[0], qg=solved.qg[0])
    assert abs(stored_mismatch(stored)).max() < 1e-7

    bus = np.flatnonzero(net.buses.kind == 1)[-1]
    shunt = stored.buses.shunt + (0.03 + 0.04j) * (np.arange(net.n_bus) == bus) / solved.vm[0] ** 2
    wrong = stored.edited(shunt=shunt, qg=stored.gens.qg + stored.gens.regulates)
    monkeypatch.setattr(sable, "load", lambda *_, **__: wrong)
    assert f"mismatch up to 5.000 MVA, at bus {net.bus_ids[bus]}" in cli("info x")[1]
    found = json.loads(cli("info x --json")[1])
    largest = found["stored_mismatch"]
    assert [largest[key] for key in ("mw", "mvar")] == pytest.approx([3, 4], abs=1e-5)
    assert found["stored_mismatch_with_outputs"]["mvar"] > 99.9
