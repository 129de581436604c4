"""The adapter, on a stand-in for an environment, against pandapower on the rewired net."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
import sable.grid2op
import sable.studies

pp = pytest.importorskip("pandapower")

ENDS = [(0, 1), (0, 1), (1, 2), (0, 2), (1, 3)]
"""The last is a transformer."""
PLACES = {
    "line_or": ("line", "from_bus", "trafo", "hv_bus"),
    "line_ex": ("line", "to_bus", "trafo", "lv_bus"),
    "gen": ("gen", "bus"),
    "load": ("load", "bus"),
    "storage": ("storage", "bus"),
}


@pytest.fixture(scope="module")
def grid():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, vn_kv=[110, 110, 110, 20])
    for first, second in ENDS[:-1]:
        pp.create_line(net, first, second, 20 + 5 * second, "149-AL1/24-ST1A 110.0")
    pp.create_transformer(net, *ENDS[-1], "40 MVA 110/20 kV")
    pp.create_gen(net, 1, p_mw=12, vm_pu=1.01)
    pp.create_gen(net, 0, p_mw=0, vm_pu=1.02, slack=True)
    pp.create_loads(net, [1, 3, 1], p_mw=[9, 20, 15], q_mvar=[2, 5, 3])
    pp.create_storage(net, 1, p_mw=0, max_e_mwh=10)
    return net


def cells(grid, kind):
    """The table, index and column of each of Grid2Op's elements of a kind."""
    pairs = zip(PLACES[kind][::2], PLACES[kind][1::2], strict=True)
    return [(table, index, column) for table, column in pairs for index in grid[table].index]


@pytest.fixture(scope="module")
def env(grid, tmp_path_factory):
    path = tmp_path_factory.mktemp("env") / "grid.json"
    pp.to_json(grid, str(path))
    at = {kind: [grid[t].at[i, c] for t, i, c in cells(grid, kind)] for kind in PLACES}
    substation = np.concatenate(list(at.values())).astype(int)
    position = np.argsort(np.argsort(substation, kind="stable"))
    positions = np.split(position, np.cumsum([len(each) for each in at.values()])[:-1])
    return SimpleNamespace(
        **{f"{kind}_pos_topo_vect": own for kind, own in zip(at, positions, strict=True)},
        _init_grid_path=str(path),
        line_or_to_subid=np.array(at["line_or"]),
        sub_info=np.bincount(substation),
        dim_topo=len(position),
        n_sub=4,
        n_gen=2,
        n_storage=1,
        get_thermal_limit=lambda: np.full(len(ENDS), 200.0),
    )


def test_a_batch_of_topo_vect_is_the_rewired_net(grid, env):
    vectors = np.ones((3, env.dim_topo), int)
    moved = env.line_ex_pos_topo_vect[0], env.line_or_pos_topo_vect[2], env.load_pos_topo_vect[2]
    vectors[:2, moved] = 2
    vectors[1, [*env.storage_pos_topo_vect, env.gen_pos_topo_vect[0]]] = 2
    vectors[2, [env.line_or_pos_topo_vect[1], env.gen_pos_topo_vect[0]]] = -1
    vectors[2, env.load_pos_topo_vect[0]] = -1
    load_p = np.array([[3.0, 20, 25], [14, 18, 2], [9, 22, 15]])
    given = {"load_p": load_p, "gen_p": [7, 0], "gen_v": [112.2, 113.3], "storage_power": [4]}
    net = sable.grid2op.load(env, [1])
    result = sable.Solver(net).solve(**sable.grid2op.scenarios(net, env, vectors, **given))

    for row, vector in enumerate(vectors):
        own = copy.deepcopy(grid)
        second = pp.create_bus(own, 110)
        own.load["p_mw"], own.storage["p_mw"] = load_p[row], 4.0
        own.gen["p_mw"], own.gen["vm_pu"] = [7.0, 0.0], [1.02, 1.03]
        for kind in PLACES:
            busbars = vector[getattr(env, f"{kind}_pos_topo_vect")]
            for (table, index, column), busbar in zip(cells(grid, kind), busbars, strict=True):
                if busbar == 2:
                    own[table].at[index, column] = second
                own[table].at[index, "in_service"] &= busbar > 0
        pp.runpp(own, lightsim2grid=False, numba=False, init="dc")
        assert_allclose(result.vm[row], own.res_bus.vm_pu, atol=1e-8)
        amperes = 1000 * np.append(own.res_line.i_from_ka, own.res_trafo.i_hv_ka)
        assert_allclose(result.loading[row], amperes / 200, atol=1e-7)


def test_what_the_grid_cannot_do_is_refused(env):
    net, ones = sable.grid2op.load(env, [1]), np.ones(env.dim_topo, int)
    for vector, given, words in (
        (3 * ones, {}, "is 3 at position 0 in scenario 0"),
        (2 * ones, {}, "busbar 2 of substation 0, 2.* which has none"),
        (ones[1:], {}, "topo_vect must have shape"),
        (ones, {"load_p": [1, 2]}, r"load_p must have shape \(3,\)"),
    ):
        with pytest.raises(sable.InputError, match=words):
            sable.grid2op.scenarios(net, env, vector, **given)
    with pytest.raises(sable.InputError, match="expected a Grid2Op environment"):
        sable.grid2op.load("l2rpn_idf_2023")


def test_pandapowers_tables_and_single_loads_refuse_what_they_cannot_show(env):
    net = sable.grid2op.load(env, [1])
    solver, kind = sable.Solver(net), net.terminals.kind
    with pytest.raises(sable.InputError, match="tables have no second busbars"):
        sable.pandapower.results(solver.solve(busbar=kind != ""), "line", "i_ka")
    loads = sable.pandapower.scenarios(net, load_p_mw=[1, 2, 3])
    parted = {"busbar": np.arange(len(kind)) == np.flatnonzero(kind == "load")[0], **loads}
    for call in (lambda: solver.solve(**parted), lambda: sable.studies.solve(net, parted)):
        with pytest.raises(sable.InputError, match="separates the loads at bus 1"):
            call()
