"""A grid keeps its parameters, and every edit of it either takes effect or says why not."""

import pickle
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable.grid.devices import LimitKind, Limits, TapChangers
from tests.reading.samples import demo_dict

IN_MATPOWER = {  # table, column, and the factor from Sable's units
    "r": ("branch", 2, 1),
    "x": ("branch", 3, 1),
    "b": ("branch", 4, 1),
    "tap": ("branch", 8, 1),
    "shift": ("branch", 9, 180 / np.pi),
    "gs": ("bus", 4, 100),
    "bs": ("bus", 5, 100),
    "pd": ("bus", 2, 100),
}


@pytest.fixture(scope="module")
def net():
    return sable.load("demo")


@pytest.fixture(scope="module")
def uneven(net):
    """With all that a branch can have beyond r, x, b, tap and shift."""
    noise = np.random.default_rng(0).uniform(0, 0.01, (net.n_branch, 4))
    extra = noise[:, :3] * (1 - 2j)
    return net.edited(
        g=noise[:, 3], end_shunt=extra[:, :2], magnetising=extra[:, 2], asymmetry=extra[:, 1]
    )


def assert_same_ybus(actual, expected):
    assert_allclose(actual.ybus.toarray(), expected.ybus.toarray(), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", IN_MATPOWER)
def test_an_edit_gives_the_grid_of_the_edited_case(net, name):
    table, column, factor = IN_MATPOWER[name]
    values = getattr(net, name) + np.linspace(0.01, 0.03, len(getattr(net, name)))
    case = demo_dict()
    case[table][:, column] = values * factor
    expected, edits = sable.load(case), [net.edited(**{name: values})]
    if table == "branch":
        edits.append(replace(net, branches=replace(net.branches, **{name: values})))
    for edited in edits:
        assert_allclose(getattr(edited, name), getattr(expected, name), rtol=1e-14)
        assert_same_ybus(edited, expected)
    assert not np.allclose(getattr(net, name), values)


def test_a_branch_obeys_its_circuit(uneven):
    branches = uneven.edited(shift=0.1).branches
    v_from, v_to = 1.02 * np.exp(0.2j), 0.97
    ratio = branches.tap * np.exp(0.1j)
    inner, impedance = v_from / ratio, branches.r + 1j * branches.x
    shunts = (branches.g + 1j * branches.b) / 2 + branches.end_shunt.T
    into_section = (inner - v_to) / impedance + shunts[0] * inner
    i_from = into_section / ratio.conj() + branches.magnetising * v_from
    i_to = (v_to - inner) / (impedance + branches.asymmetry) + shunts[1] * v_to
    currents = branches.admittance.reshape(-1, 2, 2) @ [v_from, v_to]
    assert_allclose(currents.T, [i_from, i_to], rtol=1e-11)


def test_an_open_branch_keeps_its_parameters_and_can_be_closed(net):
    shifted = net.edited(shift=np.linspace(0, 0.1, net.n_branch))
    opened = shifted.edited(closed=np.arange(net.n_branch) != 3)
    assert not opened.branches.admittance[3].any()
    assert_same_ybus(pickle.loads(pickle.dumps(opened)).edited(closed=True), shifted)
    on = shifted.branches.on
    assert_same_ybus(replace(opened, branches=replace(opened.branches, on=on)), shifted)


def test_closed_scales_the_whole_branch(uneven):
    share = np.linspace(0.2, 1, uneven.n_branch)
    expected = uneven.branches.admittance * share[:, None]
    assert_allclose(uneven.edited(closed=share).branches.admittance, expected, rtol=1e-13)


def test_a_source_keeps_its_own_rounding_until_a_branch_is_edited(net):
    own = net.branches.admittance * (1 + 2e-15)
    assert (own != net.branches.admittance).any(axis=1).all()
    rounded = replace(net, branches=replace(net.branches, source_admittance=own))
    x = np.where(np.arange(net.n_branch) == 3, net.x * (1 + 1e-10), net.x)
    own[3] = net.edited(x=x).branches.admittance[3]
    assert_array_equal(rounded.edited(x=x).branches.admittance, own)


@pytest.mark.parametrize("name", ["admittance", "ratings"])
def test_a_derived_column_cannot_be_replaced(net, name):
    with pytest.raises((TypeError, ValueError), match=name):
        replace(net.branches, **{name: 2 * getattr(net.branches, name)})


def test_a_copy_is_as_read_only_as_the_grid(net):
    for copy in (pickle.loads(pickle.dumps(net, protocol=4)), deepcopy(net)):
        assert not copy.pd.flags.writeable
        assert not copy.branches.admittance.flags.writeable


def test_both_forms_of_a_rating_follow_an_edit(net):
    uneven = net.edited(rating=np.tile([2.0, 1.0], (net.n_branch, 1)))
    assert_array_equal(uneven.branches.ratings[:, 0], 1)
    branches = uneven.edited(ratings=np.tile([3.0, 0.0, 5.0], (net.n_branch, 1))).branches
    assert branches.rating[0].tolist() == [6, 3]
    assert branches.ratings[0].tolist() == [3, 0, 5]


def test_the_limits_are_the_ratings_in_use(net):
    def of_first(grid):
        limits = grid.limits.take(grid.limits.branch == 0)
        return list(zip(limits.rating_set, limits.end, limits.value, limits.kind, strict=True))

    net = replace(net, further_limits=Limits([0], value=9.0, rating_set=7))
    power, current = LimitKind.APPARENT_POWER, LimitKind.CURRENT
    further = (7, -1, 9, power)
    assert of_first(net)[0] == (1, 0, net.branches.rating[0, 0], power)
    assert of_first(net.edited(ratings=0)) == [further]
    rated = net.edited(ratings=np.tile([1.0, 0, 3], (net.n_branch, 1)))
    assert of_first(rated) == [(1, 0, 1, power), (1, 1, 1, power), (3, -1, 3, power), further]
    one_end = np.tile([0, 2.0], (net.n_branch, 1))
    branches = replace(rated.branches, rating=one_end, rated_by_current=True)
    replaced = replace(rated, branches=branches)
    assert of_first(replaced) == [(1, 1, 2, current), (3, -1, 3, current), further]


def test_an_edit_that_the_rules_undo_is_named(net):
    kind = net.buses.kind.copy()
    kind[12] = 2
    with pytest.warns(sable.CaseWarning, match=r"buses.kind\[12\] has no effect"):
        net.edited(buses={"kind": kind})


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ({"taps": 1.0}, "did you mean tap"),
        ({"on": True}, "several tables"),
        ({"x": [0.1, 0.2]}, r"shape \(17,\), not \(2,\)"),
        ({"x": 0.1j}, "float64"),
        ({"x": "high"}, "numbers"),
        ({"admittance": 1j}, "follows from its r, x"),
        ({"rating": 6.1, "ratings": 7.1}, "branch 1: its `rating` contradicts"),
        ({"ratings": 7.1, "emergency_ratings": 8.1}, "give either ratings or"),
        ({"tap": 0}, "positive"),
        ({"shift": 30}, "degrees"),
        ({"closed": 2}, "from 0 to 1"),
        ({"r": 0, "x": 0}, "impedance is zero"),
        ({"bs": np.nan}, "the shunt cannot be"),
        ({"regulated_bus": 13}, "from -1 to 12"),
    ],
)
def test_a_wrong_edit_is_refused(net, edit, words):
    with pytest.raises(sable.SableError, match=words):
        net.edited(**edit)


def test_a_device_must_name_a_row_of_the_grid(net):
    with pytest.raises(sable.CaseError, match=r"tap_changers\.branch holds 17"):
        replace(net, tap_changers=TapChangers([17]))


def test_a_case_keeps_its_names_areas_and_ratings():
    case = demo_dict() | {"bus_name": ["Twin", "Twin", *(f"Town {k}  " for k in range(3, 14))]}
    case["bus"][4:, 6], case["branch"][0, 5:8] = 7, (100, 110, 130)
    net = sable.load(case)
    assert (net.buses.name[2], net.buses.area[4], net.source_format) == ("Town 3", 7, "matpower")
    assert net.branches.ratings[0].tolist() == [1, 1.1, 1.3]
    net = net.edited(buses={"text_id": [f"id-{k}" for k in range(13)]})
    assert net.bus_index([["id-4", 2], ["Town 3", np.int64(13)]]).tolist() == [[4, 1], [2, 12]]
    assert net.bus_index("id-7") == 7
    with pytest.raises(sable.InputError, match="no bus 'Twin'"):
        net.bus_index("Twin")
