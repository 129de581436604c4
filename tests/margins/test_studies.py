"""Hosting capacity, transfers, PV curves and `sable margin`."""

import csv
import json
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable import cli, studies
from sable.studies import loading_margins
from tests.grids import solve_quietly
from tests.margins.noses import two_bus_margin, two_buses

pytestmark = pytest.mark.filterwarnings("error::sable.SableWarning")


def worst(net, result):
    """By how much each scenario passes a voltage limit or a rating."""
    vm = np.maximum(net.buses.vm_min - result.vm, result.vm - net.buses.vm_max)[:, 1:]
    return np.maximum(vm.max(axis=1), result.loading.max(axis=1) - 1)


@pytest.mark.parametrize(
    ("kind", "factor"), [("generation", 1), ("generation", 0.95), ("load", -0.9)]
)
def test_a_hosting_capacity_is_where_a_plain_solve_first_breaks_a_limit(kind, factor):
    net = sable.load("case33bw")
    net = net.edited(ratings=np.full((net.n_branch, 3), 0.8))
    report = studies.hosting_capacity(net, net.bus_ids[1:], kind=kind, power_factor=factor)
    assert set(report.limit) == {"voltage", "loading"}
    for share, breaks in ((0.999, False), (1.001, True)):
        new = share * np.diag(np.append(0, report.value))[1:]
        pd = net.pd + (new if kind == "load" else -new)
        qd = net.qd + new * np.sign(factor) * np.tan(np.arccos(abs(factor)))
        assert ((worst(net, sable.Solver(net).solve(pd=pd, qd=qd)) > 0) == breaks).all()
    assert_allclose(report.mw, 10 * report.value)


def test_new_power_is_constant_beside_loads_that_vary_with_voltage():
    net = sable.load(two_buses(p=0.0, q=0.0))
    net = net.edited(buses={"zip_share": np.full((2, 2, 2), 0.4)})
    report = studies.hosting_capacity(net, [2], kind="load", vm_limits=None, max_loading=None)
    assert report.value[0] == pytest.approx(2, abs=1e-6)


def test_a_limit_that_is_broken_already_gives_no_capacity_and_a_note():
    net = sable.load(two_buses(p=1.2, q=0.0))
    report = studies.hosting_capacity(net, [2], kind="load")
    assert report.value.tolist() == [0]
    assert "--ignore-existing" in str(report)
    report = studies.hosting_capacity(net, [2], kind="load", ignore_existing=True)
    assert 1.2 + report.value[0] == pytest.approx(4 * np.sqrt(0.9**2 - 0.9**4), abs=1e-6)


@pytest.mark.parametrize("by", ["load", "generation"])
def test_a_transfer_moves_that_power_between_the_areas_and_ends_on_its_limit(by):
    net = sable.load("case24_ieee_rts")
    report = studies.transfer_capability(net, from_area=[3, 4], to_area=1, by=by)
    sends, takes = np.isin(net.buses.area, [3, 4]), net.buses.area == 1
    up, down = (
        (net.gens.pg_max - net.pg) * sends[net.gens.bus],
        (net.pg - net.gens.pg_min) * takes[net.gens.bus],
    )
    up, value = up.clip(min=0), report.value[0]
    given = {"pg": net.pg + value * up / up.sum()}
    if by == "load":
        given |= {
            n: getattr(net, n) * (1 + value * takes / net.pd[takes].sum()) for n in ("pd", "qd")
        }
    else:
        given["pg"] -= value * down / down.sum()
    assert value > 0.5
    assert worst(net, sable.Solver(net).solve(**given))[0] == pytest.approx(0, abs=1e-6)
    buses = {"from_buses": net.bus_ids[sends], "to_buses": net.bus_ids[takes]}
    assert studies.transfer_capability(net, **buses, by=by).value[0] == value


def test_a_report_of_margins_opens_with_its_answer_in_sentences():
    net = sable.load(two_buses(p=0.5, q=0.0))
    scale = np.array([[1.0], [5.0]])
    one, two = studies.margins(net), studies.margins(net, {"pd": scale * net.pd})
    assert one.to_report().verdict == [
        f"Load and generation can grow by {100 * one.value[0]:.1f} %.",
        f"That is set by {one.ended_by[0]}.",
    ]
    fall = f"must fall by {-100 * two.value[1]:.1f} %"
    assert two.to_report().verdict[0] == f"At worst, in scenario 1, load and generation {fall}."
    own = studies.margins(net, along={"pd": 2 * net.pd})
    assert own.to_report().verdict[0] == f"The margin is λ = {one.value[0] / 2:.4f}."
    with pytest.warns(sable.ConvergenceWarning, match="no answer for 1 of 2 scenarios"):
        cut = studies.margins(net, {"outage": [-1, 0]})
    assert cut.to_report().verdict[0] == "There is no answer for 1 of 2 scenarios."
    assert cut.to_report().verdict[2].startswith("At worst among the others, in scenario 0,")
    hosted = studies.hosting_capacity(net, [2], kind="load")
    assert hosted.to_report().verdict[0] == f"Bus 2 can take {hosted.mw[0]:.1f} MW."


def test_a_transfer_beyond_the_generators_says_so():
    case = two_buses(p=0.1, q=0.0)
    case["gen"][0, 8] = 40
    report = studies.transfer_capability(sable.load(case), from_area=1, to_area=2)
    assert "P limits allow 40.0 MW" in str(report)
    assert f"The transfer from area 1 to area 2 can rise by {report.mw[0]:.1f} MW." in str(report)


@pytest.mark.parametrize(
    ("sides", "words"),
    [
        ({"from_area": 1}, "either to_area or to_buses"),
        ({"from_area": 7, "to_area": 1}, "no area 7, only 1, 2"),
        ({"from_area": 1, "to_buses": [1, 2]}, "bus 1 is on both sides"),
        ({"from_buses": [], "to_area": 2}, "names no bus"),
    ],
)
def test_a_transfer_that_cannot_be_meant_is_refused(sides, words):
    with pytest.raises(sable.InputError, match=words):
        studies.transfer_capability(sable.load(two_buses()), **sides)


@pytest.mark.parametrize("p", [0.5, 3.0])
def test_a_pv_curve_is_the_upper_branch_up_to_the_nose(p):
    curve = studies.pv_curve(sable.load(two_buses(p=p, q=0.0)), points=9)
    assert (np.diff(curve.value) > 0).all()
    assert curve.value[-1] == pytest.approx(two_bus_margin(p, 0.0), abs=1e-7)
    carried = 0.25 * p * (1 + curve.value)
    assert_allclose(curve.result.vm[:, 1] ** 2, 0.5 + np.sqrt(0.25 - carried**2), atol=1e-5)
    assert len(curve.plot().axes[0].lines) == 1


def test_margins_of_a_file_keep_their_labels_across_chunks(tmp_path):
    (path := tmp_path / "s.csv").write_text("scenario,load_scale\nlight,0.5\n=1+1,1\nheavy,5\n")
    report = studies.margins(sable.load(two_buses()), path, chunk_size=2, out=tmp_path / "m.csv")
    scale = np.array([0.5, 1, 5])
    assert_allclose(report.value, two_bus_margin(0.5 * scale, 0.1 * scale), atol=1e-7)
    assert_allclose(report.mw, 50 * scale * report.value)
    rows = list(csv.DictReader((tmp_path / "m.csv").open(encoding="utf-8-sig")))
    assert [row["label"] for row in rows] == ["light", "'=1+1", "heavy"]
    assert [float(row["value"]) for row in rows] == report.value.tolist()
    assert {row["format_version"] for row in rows} == {"2"}


def test_each_scenario_follows_its_own_direction_across_chunks():
    net, growth = sable.load(two_buses(q=0.0)), np.arange(1.0, 6.0)
    scenarios, along = {"pd": np.tile(net.pd, (5, 1))}, {"pd": np.outer(growth, net.pd)}
    report = studies.margins(net, scenarios, along=along, chunk_size=2)
    assert_allclose(report.value, two_bus_margin(0.5, 0.0) / growth, atol=1e-7)
    with pytest.raises(sable.InputError, match="along has 5 rows, but there are 3"):
        studies.margins(net, studies.Samples(3), along=along)


@pytest.mark.parametrize(
    ("study", "asked"),
    [
        (studies.margins, {"scenarios": studies.Samples(7)}),
        (studies.hosting_capacity, {"buses": [3, 4, 6, 7, 8, 9, 13]}),
    ],
)
def test_margins_stream_with_a_progress_bar_and_survive_ctrl_c(
    tmp_path, monkeypatch, capsys, study, asked
):
    net, asked = sable.load("demo"), asked | {"chunk_size": 2, "threads": 1}
    whole, find_margin, calls = study(net, **asked), loading_margins.find_margin, []

    def stop_once_at_the_third(*arguments):
        margin = find_margin(*arguments)
        calls.append((len(margin), len(list(tmp_path.rglob("part-*")))))
        if len(calls) == 3:
            raise KeyboardInterrupt
        return margin

    monkeypatch.setattr(loading_margins, "find_margin", stop_once_at_the_third)
    with pytest.raises(KeyboardInterrupt, match="continue with --resume"):
        study(net, out=tmp_path, progress=True, **asked)
    assert re.search("tracing.* 0/7", capsys.readouterr().err)
    assert not (tmp_path / "margins.csv").exists()
    assert study(net, out=tmp_path, resume=True, **asked).to_dict() == whole.to_dict()
    # Each chunk was stored before the next was traced, and only the third was traced again.
    assert calls == [(2, 0), (2, 1), (2, 2), (2, 2), (1, 3)]


@pytest.mark.parametrize(
    ("study", "asked", "other"),
    [
        (studies.margins, {"scenarios": studies.Samples(5)}, {"along": {"pd": np.ones(13)}}),
        (studies.hosting_capacity, {"buses": [3, 4, 13]}, {"kind": "load"}),
        (studies.transfer_capability, {"from_buses": [2], "to_buses": [4]}, {"from_buses": [1]}),
    ],
)
def test_a_folder_of_margins_resumes_for_the_same_question_only(tmp_path, study, asked, other):
    net, asked = sable.load("demo"), asked | {"out": tmp_path / "run", "resume": True}
    whole = study(net, chunk_size=2, **asked)
    table = (tmp_path / "run/margins.csv").read_bytes()
    first, *others = sorted((tmp_path / "run/_partial").iterdir())
    first.unlink()
    kept = [part.stat().st_mtime_ns for part in others]
    assert study(net, **asked).to_dict() == whole.to_dict()
    assert first.exists()
    assert [part.stat().st_mtime_ns for part in others] == kept
    with pytest.raises(sable.InputError, match="the direction changed"):
        study(net, **asked | other)
    with pytest.raises(sable.InputError, match="max_loading was"):
        study(net, max_loading=0.9, **asked)
    with pytest.raises(sable.InputError, match="vm_limits must be a pair"):
        study(net, vm_limits=1, **asked | {"resume": False, "overwrite": True})
    assert (tmp_path / "run/margins.csv").read_bytes() == table


def run(capsys, words):
    code = cli.main(words.split())
    return code, *capsys.readouterr()


def test_the_command_answers_each_question(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, out, _ = run(capsys, "margin case14 --q-limits --json --plot nose.png")
    assert (code, json.loads(out)["entries"][0]["value"]) == (0, pytest.approx(0.777995, abs=1e-5))
    code, out, _ = run(
        capsys, "margin case30 --hosting load --ignore-existing --out h.csv --plot h.png"
    )
    assert (code, "hosting capacity for load" in out) == (0, True)
    assert len((tmp_path / "h.csv").read_text().splitlines()) == 31
    assert min((tmp_path / name).stat().st_size for name in ("nose.png", "h.png")) > 10_000
    code, out, _ = run(capsys, "margin case24_ieee_rts --from-area 3 --to-buses 3,4 --no-limits")
    assert (code, "area 3 to bus 3, 4" in out, "the nose" in out) == (0, True, True)
    code, out, _ = run(capsys, "margin case9 --samples 3 --vm-limits --json")
    assert [entry["limit"] for entry in json.loads(out)["entries"]] == ["voltage"] * 3


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--buses 1", "--buses needs --hosting"),
        ("--from-area 1", "needs --to-area or --to-buses"),
        ("--from-buses 1 --to-buses 5 --samples 3", "without scenarios"),
        ("--branches all", "--branches needs --hosting"),
        ("--hosting --buses 77", "no bus 77"),
        ("--vm-limits 0.9", "LOW and HIGH"),
        ("--out m.npz", "go to a .csv"),
    ],
)
def test_the_command_refuses_what_it_cannot_mean(capsys, flags, words):
    code, _, error = run(capsys, f"margin case9 {flags}")
    assert (code, words in error) == (2, True)


def test_solve_prints_why_its_first_failures_failed(capsys, tmp_path):
    warnings.simplefilter("always", sable.ConvergenceWarning)  # The command prints it.
    (path := tmp_path / "s.csv").write_text("scenario,load_scale\nusual,1\npeak,1.9\nabsurd,9\n")
    code, out, _ = run(capsys, f"solve case14 --scenarios {path} --q-limits")
    assert code == 1
    assert "Scenario peak is" in out
    assert "with --no-q-limits it solves" in out
    assert "Scenario usual" not in out
    net = sable.load("case14")
    assert solve_quietly(sable.Solver(net), pd=1.9 * net.pd, qd=1.9 * net.qd).converged.all()


def test_hosting_capacity_keeps_to_a_usual_band_where_the_case_has_no_limit(tmp_path):
    from tests.margins.test_controls import feeder

    net = feeder().edited(vm_min=np.zeros(5), vm_max=np.array([np.inf, 2, 0, 2, 1.08]))
    solver, rated = sable.Solver(net), {"max_loading": None}

    def voltage(bus, kind, **options):
        report = studies.hosting_capacity(net, [bus], kind=kind, **rated, **options)
        added = (1 if kind == "load" else -1) * report.value[0] * (net.bus_ids == bus)
        return solver.solve(pd=net.pd + added).vm[0, bus - 1], "0.9 to 1.1 pu" in str(report)

    assert voltage(4, "generation") == (pytest.approx(1.1), True)
    assert voltage(5, "generation") == (pytest.approx(1.08), True)
    assert voltage(4, "generation", vm_limits=(0.9, 1.03)) == (pytest.approx(1.03), False)
    for _ in range(2):
        assert voltage(4, "load", out=tmp_path / "run", resume=True) == (pytest.approx(0.9), True)


def test_a_scenario_without_an_answer_warns_in_the_studys_own_terms():
    net, spur = sable.load("demo"), {"outage": [-1, 16]}
    for study in (studies.margins, studies.solve):
        with pytest.warns(sable.ConvergenceWarning, match="cuts buses off") as said:
            study(net, spur)
        assert "solve_islanded=True or --solve-islanded" in str(said[0].message)
        assert "Solver" not in str(said[0].message)
    with pytest.warns(sable.ConvergenceWarning, match="no answer: .* can take over$"):
        studies.hosting_capacity(net, [4], scenario={"outage": [16]})
    with pytest.warns(sable.ConvergenceWarning, match="grows\n  diagnose=3"):
        studies.solve(net, {"pd": 9 * net.pd, "qd": 9 * net.qd})
