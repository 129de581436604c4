"""A control that Sable does not know is one class and one line in `CONTROLS`."""

import pickle
from typing import ClassVar, NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable.arrays import namespace, to_host
from sable.solving.control import Control
from sable.solving.controls import CONTROLS
from sable.solving.controls.devices import TapsAndShunts
from sable.solving.fields import FIELDS
from sable.solving.rows import copy_rows, put_rows
from sable.solving.view import Field

LOWEST_VM, SHED = 1.0, 0.4


class Tripped(NamedTuple):
    share: object
    """(B, n_bus): what is shed of each bus's active load."""


def shed(view):
    return view.state("shedding").share


class Shedding(Control):
    """Each bus whose voltage is too low sheds a share of its active load, for good."""

    name = "shedding"
    state_type = Tripped
    changes: ClassVar = {"pd": lambda view, state, pd: pd * (1 - state.share)}
    slopes: ClassVar = {
        "pd": lambda view, state, slopes: [slope.times(1 - state.share) for slope in slopes]
    }
    fields: ClassVar = {"shed": Field("bus", "its share that is shed", formula=shed)}

    @classmethod
    def of(cls, net, options, plants):
        return cls()

    def start(self, model, setup):
        return Tripped(namespace(setup.like).zeros((setup.size, model.net.n_bus)))

    def update(self, point, state, rows):
        rows = rows[point.converged[rows]]
        vm, share = map(to_host, copy_rows((point.solution.vm, state.share), rows))
        trips = (vm < LOWEST_VM) & (share == 0)
        put_rows(state, rows, [share + SHED * trips])
        return rows[trips.any(axis=1)]


@pytest.fixture
def listed(monkeypatch):
    """Sable's own controls are listed before `FIELDS` collects their fields."""
    monkeypatch.setitem(FIELDS, "shed", Shedding.fields["shed"])
    CONTROLS.insert(CONTROLS.index(TapsAndShunts), Shedding)
    yield
    CONTROLS.remove(Shedding)


def grid(with_taps):
    net = sable.load("demo")
    if not with_taps:
        return net
    return net.with_tap_control(np.flatnonzero(net.branches.kind == 1)[0], vm=(1.02, 1.04))


NET = grid(with_taps=False)
PD = np.outer([0.3, 1.0, 1.3], NET.pd)
QD = np.outer([0.3, 1.0, 1.3], NET.qd)


@pytest.mark.parametrize(
    "options",
    [{}, {"q_limits": "reversible", "distributed_slack": "pmax", "controls": True}],
    ids=["alone", "among others"],
)
def test_it_gives_its_answer_its_field_and_its_gradient(options, device, request):
    net = grid(with_taps="controls" in options)
    without = sable.Solver(net, device, tol=1e-11, **options | {"controls": False})
    request.getfixturevalue("listed")
    found = sable.Solver(net, device, tol=1e-11, **options).solve(PD, QD)
    counts = np.count_nonzero(found.shed * PD, axis=1)
    assert counts[0] == 0 < counts[2] < np.count_nonzero(net.pd)
    assert (found.shed[found.vm < LOWEST_VM] == SHED).all()

    wanted = without.solve(PD * (1 - found.shed), QD, tap=found.tap)
    for name in ("vm", "va", "pg", "qg", "pf"):
        assert_allclose(getattr(found, name), getattr(wanted, name), atol=1e-9, err_msg=name)
    weights = {"vm": np.ones(net.n_bus), "pg": np.arange(net.n_gen, dtype=float)}
    gradient = wanted.vjp(weights, "pd")["pd"] * (1 - found.shed)
    assert_allclose(found.vjp(weights, "pd")["pd"], gradient, atol=1e-8)


@pytest.mark.usefixtures("listed")
def test_its_field_is_like_any_other():
    pd = PD.copy()
    pd[1, 0] = np.nan
    with pytest.warns(sable.ConvergenceWarning):
        found = sable.Solver(NET).solve(pd, QD)
    assert np.isnan(found.shed[1]).all()
    assert found.shed[2].any()
    assert_array_equal(found[2].shed, found.shed[2:])
    assert_array_equal(pickle.loads(pickle.dumps(found)).shed, found.shed)
    assert "shed" in dir(found)
    with pytest.raises(AttributeError, match="no attribute 'shedding'"):
        found.shedding  # noqa: B018


@pytest.mark.usefixtures("listed")
def test_the_layer_carries_its_state_to_the_backward_pass():
    torch = pytest.importorskip("torch")
    from sable.layer import PowerFlow

    pd = torch.tensor(PD, requires_grad=True)
    PowerFlow(NET)(pd, torch.tensor(QD)).vm.sum().backward()
    wanted = sable.Solver(NET).solve(PD, QD)
    assert wanted.shed.any()
    assert_allclose(pd.grad, wanted.vjp({"vm": np.ones(NET.n_bus)}, "pd")["pd"], atol=1e-9)


def test_a_margin_holds_its_state(request):
    without, along = sable.Solver(NET), {"qd": NET.qd}
    request.getfixturevalue("listed")
    solver = sable.Solver(NET)
    served = PD * (1 - solver.solve(PD, QD).shed)
    wanted = without.margin(along, pd=served, qd=QD).value
    assert wanted[2] > without.margin(along, pd=PD, qd=QD).value[2] + 0.01
    assert_allclose(solver.margin(along, pd=PD, qd=QD).value, wanted, atol=1e-6)
