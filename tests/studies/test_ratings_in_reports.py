"""Which rating and which limits a study judges by, and what it says that it left unchecked."""

import json

import numpy as np
import pandas as pd
import pytest

import sable
from sable import studies
from sable.grid.network import from_plain, to_plain
from tests.reading.psse import read, ring


def two_circuits(mw, ratings):
    """A load behind two lines without losses, whose ratings A, B and C are in MVA."""
    bus = [
        [k, kind, p, 0, 0, 0, 1, 1, 0, 115, 1, 1.1, 0.9] for k, kind, p in ((1, 3, 0), (2, 1, mw))
    ]
    branch = [[1, 2, 0, 0.003, 0, *ratings, 0, 0, 1, -360, 360]] * 2
    gen = [[1, mw, 0, 300, -300, 1, 100, 1, 300, 0]]
    return sable.load({"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch})


def column(report, title, heading):
    (table,) = (each for each in report.to_report().tables if each.title == title)
    return next(each.values for each in table.columns if each.heading == heading)


def test_the_intact_grid_is_judged_by_rating_a_and_an_outage_by_the_chosen_one():
    report = studies.n1(two_circuits(110, (50, 120, 100)), branches="all", rating="B")
    assert len(report.overloads) == 0
    assert report.base_overloads["loading"] == pytest.approx([1.1, 1.1], abs=1e-4)
    assert report.base.with_overload == 1
    assert "Overloads of rating A" in str(report)

    report = studies.n1(two_circuits(110, (50, 120, 100)), branches="all", rating="C")
    assert report.overloads["loading"] == pytest.approx([1.1, 1.1], abs=1e-4)
    assert len(report.base_overloads) == 2
    assert column(report, "New overloads", "flow") == pytest.approx([110, 110], abs=0.01)
    assert column(report, "Base overloads", "flow") == pytest.approx([55, 55], abs=0.01)


def test_an_emergency_rating_stands_in_for_a_missing_rating_a():
    report = studies.n1(two_circuits(80, (0, 50, 60)), branches="all")
    assert report.overloads["loading"] == pytest.approx([1.6, 1.6], abs=1e-4)
    assert "no ratings" not in str(report)
    assert any("Rating A of 2 branches" in each for each in report.to_report().unchecked)


def test_a_plain_study_takes_a_rating(cli, monkeypatch):
    net = two_circuits(110, (50, 110, 0))
    assert studies.solve(net).with_overload == 1
    summary = studies.solve(net, rating="B")
    assert (summary.with_overload, summary.loading.max[0]) == (0, pytest.approx(0.5, abs=1e-4))
    assert "of rating B" in str(summary)
    with pytest.raises(sable.InputError, match="has no rating C"):
        studies.solve(net, rating="C")
    monkeypatch.setattr("sable.load", lambda *_, **__: net)
    code, out, _ = cli("solve two --rating b --json")
    assert (code, json.loads(out)["with_overload"]) == (0, 0)


def test_a_further_set_of_a_raw_file_is_a_rating_too(tmp_path):
    net = read(tmp_path, ring(35, line="1,2,'2',0.01,0.08,0,'',100,0,0,0,25"))
    summary = studies.solve(net, rating="5")
    assert summary.loading.max[3] == pytest.approx(4 * studies.solve(net).loading.max[3])


def test_a_scenario_file_gives_dynamic_ratings_and_active_limits():
    hours = pd.DataFrame({"rating_scale:1": [1, 0.5, 0.9], "pg_max_mw:1": [79, 300, 60]})
    summary = studies.solve(two_circuits(80, (50, 0, 0)), hours)
    assert summary.with_overload == 1
    assert summary.loading.max == pytest.approx([1.6, 0.8], abs=1e-4)
    assert summary.generators.with_p_violation == 2
    assert "above its limit of 60.0" in str(summary)
    assert np.isnan(column(summary, "Overloads", "highest flow")).all()  # Loading does not tell it.


def test_a_fixed_injection_has_no_limit_to_break():
    pp = pytest.importorskip("pandapower")
    from sable.pandapower import scenarios

    source = pp.create_empty_network()
    near, far = pp.create_buses(source, 2, 20)
    pp.create_ext_grid(source, near)
    pp.create_line(source, near, far, 1, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_sgen(source, far, 5, 1)
    pp.create_sgen(source, far, 1, controllable=True, min_p_mw=1, max_p_mw=1)
    net = sable.load(source)
    given = scenarios(net, sgen_p_mw=np.array([[0, 1], [2, 1], [2, 2]]), sgen_q_mvar=[0, 0])
    outputs = studies.solve(net, given).generators
    assert (outputs.with_p_violation, outputs.with_q_violation) == (1, 0)


def test_what_a_reader_leaves_out_is_listed_as_not_checked():
    network = pytest.importorskip("pypowsybl").network.create_ieee14()
    network.create_grounds(id="G", voltage_level_id="VL2", bus_id="B2")
    with pytest.warns(sable.CaseWarning, match="ground 'G'"):
        net = sable.load(network)
    stored = from_plain(*to_plain(net.edited(pd=net.pd)))
    for report in (
        studies.solve(stored),
        studies.n1(stored, branches=[3]),
        studies.margins(stored),
    ):
        assert "The connected ground 'G' is left out." in report.to_report().unchecked
