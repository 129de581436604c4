"""The flow kernels against the whole-array formulas, and their gradient against differences."""

import numpy as np
import pytest

import sable
from sable.arrays import to_host
from sable.backends.cuda.device import open_device
from sable.backends.cuda.flows import CudaFlows
from sable.branches import FlowPoint, Parameters, flows_and_loading
from sable.grid.circuit import circuit_of, flow_tables
from sable.libraries import mapped
from tests.grids import random_case

SIZE = 3


def flow_problem(own_branches):
    """Tables, a point, and two sets of weights for each scenario."""
    net, rng = sable.load(random_case(3, n_loops=2)), np.random.default_rng(0)
    branches = SIZE, net.n_branch
    tables = flow_tables(net, circuit_of(net))._replace(
        per_limit=rng.uniform(0.5, 2, (2, 3, net.n_branch))
    )
    own = Parameters(x=net.x * rng.uniform(1, 2, branches), shift=net.shift[None] + 0.1)
    va, vm = rng.normal(0, 0.1, (SIZE, net.n_bus)), rng.uniform(0.9, 1.1, (SIZE, net.n_bus))
    point = FlowPoint(va, vm, rng.random(branches) < 0.8, own if own_branches else None)
    weights = [rng.normal(size=(2, *branches)), None, rng.normal(size=branches)]
    return tables, point, [*weights, rng.normal(size=(1, net.n_branch)), rng.normal(size=branches)]


def on_the_device(*bundles):
    return mapped(tuple(bundles), open_device("cuda").upload)


@pytest.mark.parametrize("own_branches", [False, True])
def test_flows_are_those_of_the_formulas(cupy, own_branches):
    tables, point, _ = flow_problem(own_branches)
    there, at = on_the_device(tables, point)
    found = [*map(to_host, CudaFlows(there).at(at))]
    np.testing.assert_allclose(found, flows_and_loading(tables, point), atol=1e-12)


@pytest.mark.parametrize("own_branches", [False, True])
def test_the_gradient_is_that_of_differences(cupy, own_branches):
    tables, point, weights = flow_problem(own_branches)
    there, at, given = on_the_device(tables, point, tuple(weights))
    by_bus, by_end = (CudaFlows(there).gradient(at, given, each) for each in (False, True))

    def loss(name, change):
        flows = flows_and_loading(tables, point._replace(**{name: getattr(point, name) + change}))
        return sum(w * flow for w, flow in zip(weights, flows, strict=True) if w is not None).sum(
            -1
        )

    steps = np.eye(point.va.shape[1])
    for name, summed, parts in zip(("va", "vm"), by_bus, by_end, strict=True):
        slopes = [(loss(name, 1e-6 * step) - loss(name, -1e-6 * step)) / 2e-6 for step in steps]
        np.testing.assert_allclose(to_host(summed), np.stack(slopes, axis=-1), atol=1e-6)
        at_buses = to_host(parts) @ steps[np.append(tables.from_bus, tables.to_bus)]
        np.testing.assert_allclose(at_buses, to_host(summed), atol=1e-12)
