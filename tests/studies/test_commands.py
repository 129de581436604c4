"""The commands of the studies, and their flags."""

import argparse
import json
import re
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import pandapower
import pandapower.networks
import pandas
import pytest

import sable
from sable import studies
from sable.cli import _parser, margin, n1, solve
from sable.cli.flags import add_flags, given
from sable.options import SWITCH, option
from tests.studies.helpers import ROOT, python

OVERLOADED = ROOT / "tests/cases/overloaded.m"


def test_json_gives_the_extremes(net, cli):
    code, output, _ = cli("solve demo --samples 30 --spread 0.2 --seed 3 --json")
    result = sable.Solver(net).solve(*sable.sample_loads(net, 30, 0.2, 3))
    found = json.loads(output)
    assert (code, found["scenarios"], found["converged"]) == (0, 30, 30)
    assert [found["vm_min"], found["vm_max"]] == pytest.approx([result.vm.min(), result.vm.max()])
    scenario, row = np.unravel_index(result.loading.argmax(), result.loading.shape)
    worst = found["worst"]["loading"][0]
    assert (worst["scenario"], worst["branch"]) == (scenario, row + 1)
    assert found["losses_mw"]["max"] == pytest.approx(100 * (result.pf + result.pt).sum(1).max())


def test_the_text_names_the_worst_scenario(cli):
    Path("s.csv").write_text("time,load_scale\nnight,0.6\n\x1b[2Jpeak,1.6\nstorm,900\n")
    code, output, errors = cli("solve demo --scenarios s.csv --plot s.png")
    assert code == 1
    assert "2 of 3 scenarios" in output
    assert re.search(r"lowest voltage +\?\[2Jpeak +0\.9\d+ pu at bus 13", output)
    assert re.search(r"234\.0+ to 624\.0+ MW", output)
    assert "in scenario storm" in errors
    assert "900 times the case's" in errors
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")


def test_a_case_without_a_solution_exits_with_1(cli, tmp_path):
    (tmp_path / "o.m").write_bytes(OVERLOADED.read_bytes())
    code, output, _ = cli("solve o.m --json")
    assert (code, json.loads(output)["vm_min"]) == (1, None)
    code, _, errors = cli("n1 o.m")
    assert code == 1
    assert "the base case is" in errors


def test_a_spread_in_percent_is_pointed_out(cli):
    code, _, errors = cli("solve demo --samples 3 --spread 2")
    assert code == 0
    assert "0.1 means 10 %" in errors
    assert "warning" not in cli("solve demo --samples 3 --spread 1")[2]


@pytest.mark.filterwarnings("ignore")
def test_the_listed_rows_tie_files_to_a_pandapower_net(cli):
    source = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    pandapower.to_json(source, "net.json")
    output = cli("info net.json --rows")[1]
    (generator,) = re.findall(r"generator (\d+) \(sgen 8\)", output)
    (branch,) = re.findall(r"branch (\d+) \(trafo 0\)", output)
    assert "3 of them auxiliary" in output
    listed = json.loads(cli("info net.json --rows --json")[1])
    assert listed["branches"][int(branch) - 1].endswith("(trafo 0)")

    Path("s.csv").write_text(f"pg_mw:{generator}\n4\n")
    cli("solve net.json --scenarios s.csv --out r.csv")
    source.sgen.loc[8, "p_mw"] = 4
    pandapower.runpp(source, numba=False)
    loading = pandas.read_csv("r.csv")[f"loading:{branch}"][0]
    assert 100 * loading == pytest.approx(source.res_trafo.loading_percent[0])


def test_the_solver_options_arrive(cli):
    cli(
        "solve demo --out r.npz --precision double --tol 1e-9 --max-iter 9 --start dc "
        "--q-limits reversible --distributed-slack 1,2,0,0,0 --vm-limits 0.9 1.1 --max-loading 0.5"
    )
    with np.load("r.npz") as stored:
        assert json.loads(stored["manifest"].item())["options"] == {
            "device": "cpu",
            "precision": "double",
            "tol": 1e-9,
            "max_iter": 9,
            "q_limits": "reversible",
            "distributed_slack": [1, 2, 0, 0, 0],
            "start": "dc",
            "vm_limits": [0.9, 1.1],
            "max_loading": 0.5,
            "linear_solver": "auto",
            "controls": False,
            "p_limits": False,
            "share_outages": False,
            "unit_rules": False,
            "rating": "A",
            "follow_load": False,
            "solve_islanded": False,
            "monitor_areas": None,
            "monitor_kv": None,
        }


@pytest.mark.parametrize(
    ("flags", "count"),
    [
        ("", 22),
        ("--branches all", 17),
        ("--generators none", 17),
        ("--branches 1-3,2 --generators 5", 4),
    ],
)
def test_n1_takes_the_chosen_outages(cli, flags, count):
    code, output, _ = cli(f"n1 demo --json {flags}")
    assert (code, json.loads(output)["outages"]) == (0, count)


def test_n1_counts_rows_from_1(net, cli):
    code, output, _ = cli(
        "n1 demo --branches 9,17 --no-q-limits --single-slack --out f.csv --plot f.svg"
    )
    loading = sable.Solver(net).solve(outage=[8]).loading[0]
    overload, lost = pandas.read_csv("f.csv").itertuples()
    assert code == 0
    assert (overload.outage_branch, overload.branch) == (9, loading.argmax() + 1)
    assert overload.loading == pytest.approx(loading.max())
    assert (lost.outage_branch, lost.lost_load_mw) == (17, pytest.approx(11))
    assert re.search(
        rf"branch 16 \(11-12\) +{100 * loading.max():.1f} % .* branch 9 \(5-8\)", output
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve demo --samples 0", "number of samples"),
        ("solve demo --samples 3 --spread nan", "spread"),
        ("solve demo --vm-limits 95 105", "per unit, such as 0.95"),
        ("n1 demo --vm-limits 104.5 115.5", "per unit, such as 0.95"),
        ("solve demo --seed 3", "--seed needs --samples"),
        ("solve demo --fields all", "--fields needs --out"),
        ("solve demo --scenarios none.csv", "none.csv: cannot be read"),
        ("solve demo --out none/r.npz", "no folder none"),
        ("solve demo --resume", "--resume needs --out"),
        ("solve demo --plot p.txt", "must end in .png"),
        ("solve demo --template t.txt", "must end in .csv"),
        ("solve demo --distributed-slack 1,x", "5 weights"),
        ("solve demo --workers 0", "workers"),
        ("solve demo --scheduler nothing://", "cannot reach a Dask scheduler"),
        ("margin demo --workers 0", "workers"),
        ("margin demo --resume", "--resume needs --out"),
        ("n1 demo --branches 0", "from 1 to 17"),
        ("n1 demo --generators 2-6", "from 1 to 5"),
        ("n1 demo --branches x", "rows such as"),
        ("n1 demo --branches none --generators none", "no outage"),
        ("n1 demo --out f.npz", "must end in .csv"),
    ],
)
def test_bad_input_exits_with_2(cli, line, words):
    code, output, errors = cli(line)
    assert (code, output) == (2, "")
    assert words in errors
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve demo week.csv", "--scenarios FILE"),
        ("n1 demo --fields all", "usage: sable n1"),
        ("n1 --q-limits demo", "put it first"),
        ("solve --distributed-slack demo", "put it first"),
    ],
)
def test_misplaced_words_get_the_usage_of_their_command(cli, capsys, line, words):
    with pytest.raises(SystemExit, match="2"):
        cli(line)
    assert words in capsys.readouterr().err


def test_no_command_gives_the_help(cli, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli("")
    assert "sable solve demo" in capsys.readouterr().out


def test_ordinary_slips_get_their_remedy(cli):
    Path("week.csv").write_text("load_scale,pd_mw 3\n1,85\n")
    assert "CASE --scenarios FILE" in cli("solve week.csv")[2]
    assert "did you mean pd_mw:3?" in cli("solve demo --scenarios week.csv")[2]
    assert "no case's name contains 'zzz'" in cli("cases zzz")[2]


@pytest.mark.parametrize("command", [solve, n1, margin])
def test_the_examples_in_the_help_parse(command):
    examples = [
        line.split()[1:] for line in command.__doc__.split("examples:")[1].strip().splitlines()
    ]
    assert len(examples) > 3
    for words in examples:
        assert _parser(words[0]).parse_args(words).run is command.run


def test_margins_go_to_a_folder_that_can_be_resumed(cli):
    line = "margin demo --samples 5 --chunk-size 2 --out run --resume --json"
    code, whole, _ = cli(line)
    first, *_, last = sorted(Path("run").rglob("part-*"))
    written = first.stat().st_mtime_ns
    last.unlink()
    assert (code, cli(f"{line} --report m.html")[1]) == (0, whole)
    assert first.stat().st_mtime_ns == written
    values = [entry["value"] for entry in json.loads(whole)["entries"]]
    assert list(pandas.read_csv("run/margins.csv").value) == pytest.approx(values)
    assert "margin" in Path("m.html").read_text()


class Pace(NamedTuple):
    steps: Annotated[int, option("up to 100 %", parse=int)] = 20
    band: Annotated[tuple | None, option("a pair", parse=float, metavar=("LOW", "HIGH"))] = None
    repair: Annotated[bool, option("on unless refused", choices=SWITCH)] = True
    client: Annotated[object, option("only from Python", flag=False)] = None


def test_a_record_gives_flags_and_takes_back_only_those_that_are_set():
    parser = argparse.ArgumentParser()
    add_flags(parser, Pace)
    assert "up to 100 % (default: 20)" in parser.format_help()
    assert "--client" not in parser.format_help()
    assert given(parser.parse_args([]), Pace) == {}
    arguments = parser.parse_args(["--steps", "0", "--band", "1", "2", "--no-repair"])
    assert given(arguments, Pace) == {"steps": 0, "band": [1, 2], "repair": False}


def test_the_bar_shows_on_a_terminal_only(net, capsys, monkeypatch):
    monkeypatch.setattr("sable.studies.progress._DELAY_S", 0)
    studies.solve(net, studies.Samples(9))
    assert "solving" not in capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    studies.solve(net, studies.Samples(9))
    assert re.search(r"solving.*/9", capsys.readouterr().err)


BARE = """
import pathlib, sys
extras = "dask distributed matplotlib openpyxl torch pandapower"
sys.modules.update(dict.fromkeys(extras.split()))
from sable.cli import main
main(["solve", "demo"])
pathlib.Path("day.csv").write_text("time,load_scale\\n2030-01-01 00:00,1\\n2030-01-01 01:00,0.9\\n")
main(["solve", "demo", "--scenarios", "day.csv"])
assert not {"pandas", "pyarrow"} & set(sys.modules), "they are slow to import"
print([main(line.split()) for line in sys.argv[1:]])
"""


def test_a_bare_install_does_the_basics_and_names_the_extra():
    works = [
        "solve demo --samples 9 --json",
        "solve demo --template s.csv",
        "solve demo --scenarios s.csv --out r.npz",
        "solve demo --out r.csv",
        "solve demo --out run",
        "n1 demo --out f.csv",
    ]
    extra = [f"solve demo {x}" for x in ("--plot p.png", "--workers 1", "--template t.xlsx")]
    with python("-c", BARE, *works, *extra) as process:
        output, errors = process.communicate()
    assert output.endswith(f"{[0] * len(works) + [2] * len(extra)}\n"), errors
    assert errors.count("pip install 'sable-powerflow[studies]'") == len(extra)


def test_a_label_need_not_fit_the_locale(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    Path("s.csv").write_bytes("time,load_scale\nZürich,1\nBern,0.5\n".encode())
    with python("-m", "sable", "solve", "demo", "--scenarios", "s.csv") as process:
        assert "Z\\xfcrich" in process.communicate()[0]
    assert process.returncode == 0


@pytest.mark.parametrize("line", ["solve demo --samples 2", "n1 demo --branches 9"])
def test_the_linear_solver_arrives(cli, monkeypatch, line):
    def stop(grid, device, linear_solver):
        raise sable.DeviceError(f"{device} with {linear_solver}")

    monkeypatch.setattr("sable.backends.cuda.CudaBackend", stop)
    assert "cuda with cudss" in cli(f"{line} --device cuda --linear-solver cudss")[2]
    assert "only on a GPU" in cli(f"{line} --linear-solver cudss")[2]
