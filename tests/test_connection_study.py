"""The manual's connection study: its commands print what the page says, and a plain loop agrees."""

import re
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import sable
from tests.test_docs import ROOT, prose, run_examples

PAGE = ROOT / "docs/connection-study.md"


def test_the_commands_give_the_answers_that_the_page_states(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files, printed = iter(["plant.toml", "transformer.toml", "day.csv"]), []
    for language, block in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", PAGE.read_text("utf-8")):
        if language in ("toml", "csv"):
            Path(next(files)).write_text(block)
        elif language == "sh":
            code, output, _ = cli(block.removeprefix("sable "))
            assert code == 0, block
            printed.append(output)
        elif language == "text":
            assert " ".join(block.split()) in " ".join(printed[-1].split())

    _, impact, reinforced, day, _ = printed
    page = Path("impact.html").read_text("utf-8")
    for figure in ("124.3 %", "0.9 %", "38.6 MW", "23 outages cut off load", "1 generator would"):
        assert figure in prose(PAGE)
        assert figure in impact
        assert figure in page
    assert "2 branches and 1 generator" in reinforced
    assert re.search(r"caused +branch 85 .* 2030-07-01.12:00\S* +1 +1\n", day)
    assert sable.load("reinforced.m").n_branch == 247


def test_a_plain_loop_finds_the_same_overload_and_confirms_its_remedy():
    found = run_examples(PAGE)
    before, after, report = (found[name] for name in ("before", "after", "report"))
    earlier, now = (sable.Solver(net, q_limits="reversible") for net in (before, after))
    outages = np.arange(before.n_branch)[:, None]
    loadings = [each.solve(outage=outages, solve_islanded=True).loading for each in (earlier, now)]
    assert np.argwhere(loadings[1] > 1).tolist() == [[89, 84]]
    (impact,) = report.impact
    assert (impact["outage"], impact["branch"]) == (89, 84)
    assert_allclose([impact["before"], impact["after"]], [k[89, 84] for k in loadings], atol=1e-6)

    assert report.remedies["kind"].tolist() == ["redispatch"]
    assert len(report.moves) == 4
    pg = after.pg.copy()
    pg[report.moves["generator"]] = report.moves["pg"]
    assert 0.99 < now.solve(pg=pg, outage=[89]).loading.max() < 1.0001
