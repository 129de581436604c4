"""Each kernel by itself, against dense algebra and finite differences."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from sable import Status, kernels
from sable.kernels import Activity, Findings, PositionMap, Progress, Slack, State, Step
from sable.sparse import operators
from sable.sparse.operators import GENERATOR_ENTRY, base_template
from sable.status import RUNNING
from tests.cuda.problems import problems, quick, random_problem, row

pytestmark = pytest.mark.skipif(not kernels.SIMULATED, reason="launches on host arrays")


def launch(kernel, *arguments):
    """Numba's own launch, with several threads along both axes."""
    kernel[(1, 2), (2, 1)](*arguments)


def evaluated(problem):
    """Every argument at the problem's start, with the currents and base Jacobian filled in."""
    ybus, plant_bus, batch = problem.grid.ybus, problem.grid.plant_bus, problem.batch
    (va, vm, conditions), size, n_bus = batch.start, batch.size, ybus.shape[0]
    free, zip_load = conditions.free, conditions.zip_load
    x = SimpleNamespace(template=base_template(ybus, plant_bus))
    x.topology = kernels.Topology(ybus.indptr, ybus.tocoo().row, ybus.indices)
    own = np.array([problem.ybus(s)[ybus.tocoo().coords] for s in range(size)])
    x.admittance = own.view(float).reshape(size, -1, 2)
    phasor = np.stack([np.cos(va), np.sin(va)], axis=2)
    x.state = State(va.copy(), vm.copy(), phasor, np.empty_like(phasor))
    status = np.full(size, RUNNING, np.int8)
    x.activity = Activity(status, free.reshape(len(free), -1), np.zeros(size, bool))
    zip_load = np.zeros((1, n_bus, 2, 2)) if zip_load is None else zip_load
    plant = operators.slots(plant_bus, n_bus)
    x.schedule = kernels.Schedule(batch.pd, batch.qd, zip_load, plant, batch.plant_p, batch.plant_q)
    balance = batch.balance or (np.full((1, n_bus), -1), np.zeros((1, n_bus)))
    x.slack = Slack(*balance, np.zeros((size, n_bus, 2)))
    x.base = np.full((size, len(x.template.row)), GENERATOR_ENTRY)
    launch(kernels.inject_current, x.topology, x.admittance, status, x.state)
    launch(kernels.update_jacobian, x.topology, x.admittance, zip_load, status, x.state, x.base)
    return x


def refreshed(x, operator, dtype=float, masked=False):
    values = np.full((len(x.base), len(operator.pattern.indices)), np.nan, dtype)
    places = PositionMap(operator.position, x.template.equation, x.template.unknown)
    launch(kernels.index_blocks, x.base, places, x.activity, masked, values)
    return values


def dense(operator, values):
    shape = len(operator.rows), len(operator.columns)
    return sp.csr_array((values, *operator.pattern[::-1]), shape).toarray()


def residual(x, tolerance=0.0):
    size, n_bus = x.state.vm.shape
    mismatch = np.empty((size, 2 * n_bus))
    findings = Findings(np.zeros(size), np.zeros(size, bool), np.zeros(size, bool))
    given = x.state, x.schedule, x.slack, np.full(n_bus, tolerance), x.activity
    launch(kernels.evaluate_residual, *given, mismatch, findings)
    return mismatch, findings


@quick
@given(problems)
def test_currents_mismatches_and_recovered_generation(problem):
    x, plants = evaluated(problem), problem.grid.plant_bus
    x.slack.imbalance[:] = 0.3
    mismatch, findings = residual(x, tolerance=2.0)
    extra = np.empty((2, problem.batch.size, len(plants)))
    launch(kernels.recover_generation, mismatch, x.slack, plants, *extra)
    for s, (va, vm) in enumerate(zip(*problem.point[:2], strict=True)):
        current = problem.ybus(s) @ (vm * np.exp(1j * va))
        np.testing.assert_allclose(x.state.current[s] @ [1, 1j], current, atol=1e-12)
        expected = problem.mismatch(s, va, vm).reshape(-1, 2)
        np.testing.assert_allclose(extra[:, s].T, expected[plants], atol=1e-12)
        expected[:, 0] -= 0.3 * row(x.slack.weight, s)
        np.testing.assert_allclose(mismatch[s], expected.ravel(), atol=1e-12)
        equations = problem.free(s).reshape(-1, 2).copy()
        equations[:, 0] |= x.slack.reference[0] == np.arange(len(va))
        assert findings.norm[s] == pytest.approx(abs(expected[equations]).max(initial=0))
        assert findings.unsolved[s] == (findings.norm[s] > 2.0)


@quick
@given(problems)
def test_the_base_jacobian_matches_finite_differences(problem):
    x, batch = evaluated(problem), problem.batch
    n_plant, n_bus = len(problem.grid.plant_bus), problem.point.vm.shape[1]
    for s in range(batch.size):

        def mismatch(y, s=s):
            pg, qg, vm, va = np.split(y, np.cumsum([n_plant, n_plant, n_bus]))
            moved = problem._replace(batch=batch._replace(plant_p=pg[None], plant_q=qg[None]))
            return moved.mismatch(s, va, vm).reshape(-1, 2).T.ravel()

        y = np.concatenate([np.zeros(2 * n_plant), problem.point.vm[s], problem.point.va[s]])
        slopes = [(mismatch(y + h) - mismatch(y - h)) / 2e-6 for h in 1e-6 * np.eye(len(y))]
        base = sp.coo_array((x.base[s], (x.template.row, x.template.column)), x.template.shape)
        np.testing.assert_allclose(base.toarray(), np.transpose(slopes), atol=1e-6)


@quick
@given(problems, st.sampled_from([np.float32, np.float64]))
def test_the_four_operators_and_their_products_match_dense_selections(problem, dtype):
    x, free = evaluated(problem), problem.grid.usually_free
    angles, magnitudes = (2 * np.arange(len(free)) + side for side in (0, 1))
    every = np.append(angles, magnitudes)
    solved, recovered = every[free.ravel()[every]], every[~free.ravel()[every]]
    for operator, rows, columns, transposed in (
        (operators.j1(x.template, free), solved, solved, False),
        (operators.j1(x.template, free, transpose=True), solved, solved, True),
        (operators.j2_transposed(x.template, free), recovered, every, True),
        (operators.j3_transposed(x.template, free), solved, magnitudes[~free[:, 1]], True),
    ):
        values = refreshed(x, operator, dtype)
        vectors = np.random.default_rng(0).random((len(values), 2, len(operator.columns)))
        products = np.empty((len(values), 2, len(operator.rows)))
        launch(kernels.multiply_blocks, operator.pattern, values, vectors, products)
        for s, block in enumerate(dense(operator, v) for v in values):
            expected = problem.jacobian(s)[np.ix_(rows, columns)]
            expected = expected.T if transposed else expected
            np.testing.assert_allclose(block, expected, rtol=np.finfo(dtype).eps, atol=1e-12)
            np.testing.assert_allclose(products[s], vectors[s] @ block.T, atol=1e-12)


@quick
@given(problems)
def test_one_step_of_the_kernels_is_the_dense_bordered_newton_step(problem):
    x, size = evaluated(problem), problem.batch.size
    wide = operators.j1(x.template, np.ones_like(problem.grid.usually_free))
    values, (mismatch, _) = refreshed(x, wide, masked=True), residual(x)
    weights = np.kron(x.slack.weight, [1, 0])
    scale, answers = np.arange(2.0, 2 + size), []
    for vector, by in ((mismatch, scale), (weights, np.ones(size))):
        rhs = np.empty_like(mismatch)
        launch(kernels.gather_right_side, vector, by, wide.rows, x.activity, rhs)
        answers.append(np.linalg.solve([dense(wide, v) for v in values], rhs[..., None])[..., 0])
        launch(kernels.check_step, wide.pattern, values, rhs, answers[-1], x.activity)
    step = Step(np.argsort(wide.columns), scale, *answers)
    launch(kernels.balance_islands, x.topology, x.base, mismatch, step, x.activity, x.slack)
    launch(kernels.update_state, step, x.slack, x.activity, x.state)
    assert not x.activity.broken.any()

    references = np.setdiff1d(x.slack.reference, -1)
    for s in range(size):
        free = np.flatnonzero(problem.free(s))
        border = -row(weights, s)[:, None] * (x.slack.reference[0].repeat(2)[:, None] == references)
        rows = np.append(free, 2 * references)
        matrix = np.hstack([problem.jacobian(s)[:, free], border])[rows]
        moved = np.stack([x.state.va - problem.point.va, x.state.vm - problem.point.vm], axis=2)
        found = np.append(moved[s].ravel()[free], x.slack.imbalance[s, references, 0])
        np.testing.assert_allclose(found, np.linalg.solve(matrix, -mismatch[s, rows]), atol=1e-11)
    np.testing.assert_allclose(x.state.phasor @ [1, 1j], np.exp(1j * x.state.va))

    answers[1][-1, 0] += 0.01
    launch(kernels.check_step, wide.pattern, values, rhs, answers[1], x.activity)
    assert np.flatnonzero(x.activity.broken).tolist() == [size - 1]


def test_a_stopped_scenario_is_the_identity_and_no_bad_value_reaches_the_matrix():
    problem = random_problem(size=4)
    x = evaluated(problem)
    j1 = operators.j1(x.template, problem.grid.usually_free)
    x.activity.status[0], x.base[:2], x.base[2] = Status.DIVERGED, np.nan, 1e39
    values, rhs = refreshed(x, j1, np.float32), np.ones((4, len(j1.rows)))
    assert x.activity.broken.tolist() == [False, True, True, False]
    for s in range(3):
        np.testing.assert_array_equal(dense(j1, values[s]), np.eye(len(j1.rows)))
    launch(
        kernels.gather_right_side, np.full((1, 12), np.nan), np.ones(4), j1.rows, x.activity, rhs
    )
    assert not rhs[0].any()


def test_each_way_to_stop():
    rows = [  # norm, unsolved, collapsed, broken, steps, rises
        ((0.5, True, False, False, 1, 0), RUNNING),
        ((1e-9, False, False, False, 1, 0), Status.CONVERGED),
        ((0.5, True, False, False, 5, 0), Status.MAX_ITERATIONS),
        ((2.0, True, False, False, 3, 1), RUNNING),
        ((2.0, True, False, False, 3, 2), Status.DIVERGED),
        ((0.5, True, True, False, 1, 0), Status.DIVERGED),
        ((1e-9, False, False, True, 1, 0), Status.SINGULAR),
        ((np.inf, True, False, False, 0, 0), Status.INVALID_INPUT),
    ]
    *found, broken, steps, rises = map(np.array, zip(*(given for given, _ in rows), strict=True))
    activity = Activity(np.full(len(rows), RUNNING, np.int8), None, broken)
    progress = Progress(steps.copy(), rises, np.ones(len(rows)))
    launch(kernels.judge_scenarios, Findings(*found), 5, activity, progress)
    assert activity.status.tolist() == [status for _, status in rows]
    np.testing.assert_array_equal(progress.iterations - steps, activity.status == RUNNING)
    assert not np.any(found, axis=0)[~broken].any()
