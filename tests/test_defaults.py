"""What "auto" means for limits and the slack, and how results say what applied."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable import datasets, studies
from tests.grids import UNLIMITED
from tests.reading import psse

REACTANCE = 0.2


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def feeder(folder, mw, mvar, most_mvar, version=33, circuits=1, **more):
    """A load and a synchronous condenser behind a reactance, from 1 per unit."""
    name = "''," if version >= 34 else ""
    lines = [f"1,2,'{k}',0,{REACTANCE * circuits},0,{name}0" for k in range(circuits)]
    text = psse.raw(
        version,
        bus="1,'A',110,3\n2,'B',110,2",
        load=f"2,'1',1,1,1,{mw},{mvar}",
        gen=f"1,'1',0,0,999,-999,1.0\n2,'1',0,0,{most_mvar},{-most_mvar},1.0",
        line="\n".join(lines),
        **more,
    )
    return psse.read(folder, text)


def far_voltage(p, q, x=REACTANCE):
    """Where a load p + jq is all that the far bus draws."""
    a = 1 - 2 * q * x
    return np.sqrt((a + np.sqrt(a * a - 4 * x * x * (p * p + q * q))) / 2)


def test_a_raw_machine_keeps_its_reactive_range(tmp_path, device):
    net = feeder(tmp_path, 80, 60, 10)
    result = sable.Solver(net, device).solve()
    assert result.options.q_limits == "reversible"
    assert_allclose([result.qg[0, 1], result.vm[0, 1]], [0.1, far_voltage(0.8, 0.5)], atol=1e-6)
    assert sable.Solver(net, device, q_limits=False).solve().vm[0, 1] == pytest.approx(1)


def test_the_layer_has_the_solvers_defaults(tmp_path):
    torch = pytest.importorskip("torch")
    from sable.layer import PowerFlow

    net = feeder(tmp_path, 80, 60, 10)
    qd = torch.tensor(net.qd, requires_grad=True)
    (slope,) = torch.autograd.grad(PowerFlow(net)(qd=qd).vm[0, 1], qd)
    wanted = (far_voltage(0.8, 0.5 + 1e-6) - far_voltage(0.8, 0.5 - 1e-6)) / 2e-6
    assert slope[1].item() == pytest.approx(wanted, rel=1e-5)


def test_a_raw_margin_and_n1_respect_reactive_ranges(tmp_path):
    nose = np.sqrt(1 + 4 * 0.2 * REACTANCE) / (2 * REACTANCE)
    margin = sable.Solver(feeder(tmp_path, 100, 0, 20)).margin()
    assert margin.value[0] == pytest.approx(nose - 1, abs=1e-3)
    report = studies.n1(feeder(tmp_path, 40, 30, 10, circuits=2), branches=[0])
    assert report.outages["vm_min"][0] == pytest.approx(far_voltage(0.4, 0.2, 0.4), abs=1e-6)


@pytest.mark.parametrize("version", [34, 35])
@pytest.mark.parametrize(("varlim", "rule"), [(-1, False), (0, "reversible"), (99, "reversible")])
def test_a_raw_file_may_say_that_limits_are_ignored(tmp_path, version, varlim, rule):
    settings = f"GENERAL, THRSHZ=0.0001\nSOLVER, FNSL, ACTAPS=0, VARLIM={varlim}, NONDIV=0"
    net = feeder(tmp_path, 80, 60, 10, version, general=settings)
    result = sable.Solver(net).solve()
    assert result.options.q_limits == rule
    assert result.vm[0, 1] == pytest.approx(far_voltage(0.8, 0.5) if rule else 1)
    assert studies.margins(net).options.q_limits == "reversible"


@pytest.mark.parametrize(
    ("varlim", "rule"), [(-1, False), (99, "reversible"), (None, "reversible")]
)
def test_so_may_a_rawx_file(tmp_path, varlim, rule):
    content = json.loads(psse.region_rawx())
    content["network"]["solver"] = {"fields": ["method", "varlim"], "data": ["FNSL", varlim]}
    (tmp_path / "grid.rawx").write_text(json.dumps(content))
    assert sable.Solver(sable.load("grid.rawx")).options.q_limits == rule


@pytest.mark.parametrize(
    "options",
    [
        {"enforce_q_lims": True},
        {"enforce_q_lims": True, "delta_q": 0.5},
        {"distributed_slack": True},
        {"enforce_p_lims": True},
        {"enforce_p_lims": True, "distributed_slack": True, "enforce_q_lims": True},
    ],
    ids=lambda options: "+".join(options),
)
def test_a_pandapower_net_and_its_file_keep_their_options(options):
    pp = pytest.importorskip("pandapower")
    import sable.pandapower as spp
    from tests.reading.nets import assert_matches, mixed_net, solved

    net = mixed_net()
    net.xward = net.xward.iloc[:0]  # runpp fails on this one with a distributed slack
    net.gen["max_p_mw"], net.sgen["min_p_mw"] = [9, 1.5, np.nan], [2.5, np.nan]
    plain = solved(net).res_bus.vm_pu
    pp.set_user_pf_options(net, **options)
    assert (solved(net).res_bus.vm_pu - plain).abs().max() > 1e-5
    pp.to_json(net, "net.json")
    for source in (net, "net.json"):
        grid = sable.load(source)
        assert_matches(sable.Solver(grid, tol=1e-10).solve(), solved(net))

    net.gen.loc[5, "p_mw"] = 15
    scenario = spp.scenarios(grid, gen_p_mw={5: 15})
    assert_matches(sable.Solver(grid, tol=1e-10).solve(**scenario), solved(net))


@pytest.mark.filterwarnings("error")
def test_a_verdict_on_security_respects_limits_in_a_format_whose_solve_does_not():
    net = sable.load("demo")
    plain = sable.Solver(net).options
    assert (plain.q_limits, plain.distributed_slack, plain.share_outages) == (False, None, False)
    assert studies.solve(net).options.q_limits is False
    verdicts = [
        studies.n1(net, branches=[0]),
        studies.margins(net),
        studies.hosting_capacity(net, [13]),
        studies.transfer_capability(net, from_buses=[2], to_buses=[13]),
        studies.pv_curve(net, points=2).result,
    ]
    for options in (each.options for each in verdicts):
        assert (options.q_limits, options.distributed_slack) == ("reversible", None)
        assert options.share_outages
        assert options.p_limits
    limited = sable.Solver(net, q_limits="reversible").margin().value[0]
    assert verdicts[1].value[0] == pytest.approx(limited)
    assert studies.margins(net, **UNLIMITED).value[0] > limited + 0.1
    assert not studies.n1(net, branches=[0], distributed_slack=None).options.share_outages


def test_an_external_grid_takes_what_an_outage_loses():
    networks = pytest.importorskip("pandapower.networks")
    options = studies.n1(sable.load(networks.case9()), branches=[1]).options
    assert (options.q_limits, options.share_outages) == ("reversible", False)


def test_a_powsybl_grid_shares_its_slack_within_limits():
    net = sable.load(pytest.importorskip("pypowsybl").network.create_ieee14())
    options = sable.Solver(net).options
    assert (options.q_limits, options.p_limits) == ("reversible", True)
    assert np.count_nonzero(options.distributed_slack) > 1
    single = sable.Solver(net, distributed_slack=None).options
    assert (single.distributed_slack, single.p_limits) == (None, False)


@pytest.mark.parametrize(
    ("line", "words", "rule"),
    [
        ("solve demo", "no reactive limits, a single slack", False),
        ("solve case.raw", "reversible reactive limits, a single slack", "reversible"),
        ("solve case.raw --no-q-limits", "no reactive limits", False),
        ("solve demo --q-limits --distributed-slack 1,1,0,0,0", "shared by 2 generators", True),
        ("n1 demo", "lost power shared by running units within P limits", "reversible"),
        ("n1 demo --single-slack --no-q-limits", "no reactive limits, a single slack\n", False),
        ("margin demo", "reversible reactive limits", "reversible"),
    ],
)
def test_reports_say_what_applied(tmp_path, cli, line, words, rule):
    feeder(tmp_path, 80, 60, 10)
    assert words in cli(line)[1]
    assert json.loads(cli(f"{line} --json")[1])["options"]["q_limits"] == rule


def test_pages_and_workbooks_say_so_too():
    openpyxl = pytest.importorskip("openpyxl")
    report = studies.margins(sable.load("demo"))
    report.write_report("report.html")
    report.write_report("report.xlsx")
    cells = [
        cell
        for sheet in openpyxl.load_workbook("report.xlsx")
        for row in sheet.values
        for cell in row
    ]
    with open("report.html", encoding="utf-8") as page:
        for text in (page.read(), str(cells)):
            assert "reversible reactive limits, a single slack" in text


def test_info_says_what_will_apply(tmp_path, cli):
    feeder(tmp_path, 80, 60, 10)
    assert "reversible reactive limits, a single slack\n" in cli("info case.raw")[1]
    facts = json.loads(cli("info demo --json")[1])
    assert facts["solve_options"]["q_limits"] is False
    assert facts["security_options"]["q_limits"] == "reversible"


def test_a_resumed_run_keeps_what_it_began_with(tmp_path):
    net, samples = feeder(tmp_path, 80, 60, 10), studies.Samples(4)
    began = {"q_limits": False, "distributed_slack": [1, 2]}
    studies.solve(net, samples, out="run", chunk_size=2, **began)
    next((tmp_path / "run").glob("part-*1.parquet")).unlink()
    resumed = studies.solve(net, samples, out="run", resume=True)
    assert resumed.options.distributed_slack.tolist() == [1, 2]
    assert_allclose(studies.read_results("run")["vm_pu"], 1)
    with pytest.raises(sable.InputError, match="q_limits was False and is now True"):
        studies.solve(net, samples, out="run", resume=True, q_limits=True)
    with pytest.raises(sable.InputError, match="the case changed"):
        studies.solve(sable.load("demo"), samples, out="run", resume=True)
    shutil.rmtree("run")
    assert studies.solve(net, samples, out="run", resume=True).options.q_limits == "reversible"


@pytest.mark.parametrize("options", [{}, {"q_limits": False}])
def test_a_data_set_knows_how_it_was_solved(tmp_path, options):
    data = datasets.write(feeder(tmp_path, 80, 60, 10), "data", 4, **options)
    assert data.options == options
    batch = data[:]
    assert (batch.outputs["vm"][:, 1] < 0.95).all() == (not options)
    again = sable.Solver(data.net, **data.options).solve(**batch.inputs)
    assert_allclose(again.vm, batch.outputs["vm"], atol=1e-7)


def test_a_case_that_solves_only_without_limits_says_so(tmp_path, cli):
    net = feeder(tmp_path, 200, 150, 10, circuits=2)
    advice = "solves only without reactive limits: pass q_limits=False or --no-q-limits"
    with pytest.warns(sable.ConvergenceWarning, match=advice):
        result = sable.Solver(net).solve()
    with pytest.raises(sable.ConvergenceError, match=advice):
        result.raise_for_status()
    assert "with q_limits=False it solves" in result.diagnose(0)
    with pytest.warns(sable.ConvergenceWarning, match=advice):
        datasets.write(net, "data", 2)
    for scenarios in (None, studies.Samples(2)):
        with pytest.raises(sable.ConvergenceError, match=advice):
            studies.n1(net, scenarios)
    for command in ("solve", "n1", "margin", "margin --hosting load"):
        name, *flags = command.split()
        assert advice in "".join(cli(" ".join([name, "case.raw", *flags]))[1:]), command
    assert "with --no-q-limits it solves" in cli("solve case.raw")[1]
    assert cli("solve case.raw --no-q-limits")[0] == 0


def test_a_case_that_solves_only_with_a_single_slack_says_so():
    net = sable.load("demo")
    weak = net.edited(gens={"pg_max": net.pg / 2, "pg_min": 0 * net.pg})
    with pytest.warns(sable.ConvergenceWarning, match="p_limits=False or --no-p-limits"):
        result = sable.Solver(weak, distributed_slack="pmax", p_limits=True).solve()
    assert "with --single-slack it solves" in result.diagnose(0).in_flags


def test_nothing_is_said_of_a_base_case_that_solves_or_that_nothing_helps(tmp_path):
    for mw, scale in ((80, 50), (900, 1)):
        net = feeder(tmp_path, mw, 60, 10)
        with pytest.warns(sable.ConvergenceWarning) as caught:
            sable.Solver(net).solve(pd=scale * net.pd)
        assert "base case solves" not in str(caught[0].message)
