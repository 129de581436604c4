import subprocess
import sys

import numpy as np
import pytest
from pypower.api import case9, ppoption, runopf

import sable
from sable import datasets
from tests.datasets.helpers import assert_same, case_of

pytestmark = pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")

RECIPE = {"optimum": True, "outages": 1, "impedance_spread": 0.2, "cost_spread": 0.3}


@pytest.fixture(scope="module")
def case():
    return {name: v.astype(float) if np.ndim(v) else v for name, v in case9().items()}


@pytest.fixture(scope="module")
def data(case, tmp_path_factory):
    folder = tmp_path_factory.mktemp("optima")
    return datasets.write(sable.load(case), folder, 12, chunk_size=5, threads=1, **RECIPE)


def test_costs_and_prices_are_those_of_pypower(case, data):
    batch = data[data.solved]
    assert all((batch.inputs[name] >= 0).any() for name in ("outage", "gen_outage"))
    for row in range(len(batch)):
        sample = case_of(case, batch, row)
        sample["gencost"][:, 4:] *= batch.cost_scale[row][:, None]
        right = runopf(sample, ppoption(VERBOSE=0, OUT_ALL=0))
        assert right["success"]
        np.testing.assert_allclose(batch.outputs["cost"][row], right["f"], rtol=1e-5)
        np.testing.assert_allclose(batch.outputs["dual_pd"][row] / 100, right["bus"][:, 13], 1e-3)


def test_the_stored_set_points_give_the_optimum_as_a_power_flow(data):
    batch = data[data.solved]
    result = sable.Solver(data.net, **data.options).solve(**batch.inputs)
    for name in ("vm", "va", "pg", "qg", "pf", "qf", "pt", "qt"):
        np.testing.assert_allclose(getattr(result, name), batch.outputs[name], atol=1e-6)


def test_an_optimum_depends_only_on_the_seed_and_k(case, data):
    assert_same(datasets.write(sable.load(case), "few", 3, chunk_size=2, **RECIPE)[:], data[:3])


@pytest.mark.parametrize(
    ("given", "status"), [({"load_range": (3, 3)}, "INFEASIBLE"), ({"max_iter": 2}, "NO_OPTIMUM")]
)
def test_a_sample_without_an_optimum_says_why(case, given, status):
    batch = datasets.write(sable.load(case), "data", 2, optimum=True, **given)[:]
    assert batch.status.tolist() == [status] * 2
    assert all(np.isnan(values).all() for values in batch.outputs.values())


def test_a_graph_shows_the_costs_and_hides_the_answer(case, data):
    graph = data.graphs()[0]
    scale = data[int(graph.sample)].cost_scale[0] * graph.gen_x[:, 0].numpy()
    terms = case["gencost"][:, [5, 4]] * [100, 100**2] * scale[:, None]
    shown = graph.gen_x[:, 5:].numpy()
    np.testing.assert_allclose(shown / shown.max(), terms / terms.max(), atol=1e-6)
    assert not graph.x[:, 2:4].any()


def test_optima_need_neither_torch_nor_casadi():
    script = (
        "import sys; sys.modules.update(torch=None, casadi=None); from sable.cli import main; "
        "sys.exit(main('dataset demo --optimum --samples 2 --out bare'.split()))"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    assert datasets.read("bare").solved.all()
