"""A JSON file gives the same grid as its net, and nothing that it names is imported or opened."""

import gzip
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sable
from sable.pandapower import rows
from sable.pandapower.outputs import TABLES
from tests.reading.nets import assert_matches, mixed_net, networks, pp, solved
from tests.reading.samples import assert_same_grid, load_content


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_net(tmp_path, encoding):
    net = mixed_net()
    pp.set_user_pf_options(net, calculate_voltage_angles=np.False_)  # saved as the text "false"
    grid = load_content(tmp_path, pp.to_json(net).replace("\n", "\r\n").encode(encoding), "a.json")
    assert_same_grid(grid, sable.load(net), rtol=1e-12)


def test_a_file_from_an_older_version():
    path = Path(networks.__file__).parent / "mv_oberrhein.json"
    assert_same_grid(sable.load(path), sable.load(pp.from_json(path)), rtol=1e-12)


SAVED = Path(__file__).parent / "saved_nets"


def saved(version):
    """What that pandapower wrote with saved_nets/write.py."""
    return json.loads(gzip.decompress((SAVED / f"{version}.json.gz").read_bytes()))


def cells(content, table):
    stored = json.loads(content["_object"][table]["_object"])
    return pd.DataFrame(stored["data"], stored["index"], stored["columns"], dtype=object)


def with_cells(content, table, index, **values):
    frame = cells(content, table)
    for column, value in values.items():
        frame.at[index, column] = value
    content["_object"][table]["_object"] = json.dumps(frame.to_dict("split"))
    return json.dumps(content)


@pytest.mark.filterwarnings("error::sable.SableWarning")
@pytest.mark.parametrize("version", ["2.14.10", "3.0.0", "3.1.2", "3.3.2"])
def test_files_give_the_results_of_the_version_that_wrote_them(version):
    grid = sable.load(SAVED / f"{version}.json.gz")
    stored = {
        "res_" + table: cells(saved(version), "res_" + table).astype(float) for table in TABLES
    }
    assert_matches(sable.Solver(grid, tol=1e-10).solve(), stored)
    assert grid.max_loading[rows(grid, "line")].tolist() == [0.8] * 3
    assert grid.bus_index("Süd 4") == grid.bus_index(4)


@pytest.mark.parametrize("name", ["case9", "case33bw", "case5_demo_gridcal"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_files_that_pandapower_ships(name):
    path = Path(networks.__file__).parent / "power_system_test_case_jsons" / f"{name}.json"
    assert_same_grid(sable.load(path), sable.load(pp.from_json(path)), rtol=1e-12)


@pytest.mark.parametrize(
    ("table", "index", "values", "words"),
    [
        ("trafo", 1, {"i0_percent": -0.1}, "trafo 1: .* negative i0_percent"),
        ("trafo3w", 0, {"i0_percent": -0.1}, "trafo3w 0: .* negative i0_percent"),
        ("trafo", 0, {"tap_phase_shifter": True}, "trafo 0: .* tap_phase_shifter"),
        ("trafo", 2, {"tap_phase_shifter": False}, "trafo 2: .* tap_phase_shifter"),
        ("trafo3w", 0, {"tap_at_star_point": True, "tap_step_degree": 0}, "trafo3w 0: .*star"),
    ],
)
def test_a_meaning_that_changed_since_2_14(tmp_path, table, index, values, words):
    with pytest.warns(sable.CaseWarning, match=words):
        load_content(tmp_path, with_cells(saved("2.14.10"), table, index, **values), "a.json")


@pytest.mark.parametrize(
    ("version", "table", "column", "cell"),
    [
        ("2.14.10", "load", "p_mw", "1,5"),
        ("3.1.2", "load", "q_mvar", None),
        ("3.1.2", "load", "bus", 3.5),
        ("3.3.2", "load", "bus", -1),
        ("3.3.2", "line", "in_service", "no"),
        ("2.14.10", "line", "in_service", None),
        ("3.3.2", "line", "length_km", [1, 2]),
        ("3.0.0", "trafo", "tap_pos", "high"),
        ("3.3.2", "bus", "name", {"_module": "planted", "_class": "Thing"}),
    ],
)
def test_an_error_names_the_table_row_and_column(tmp_path, version, table, column, cell):
    with pytest.raises(sable.CaseError, match=rf"{table}(, row)? 2\b.*{column}"):
        load_content(tmp_path, with_cells(saved(version), table, 2, **{column: cell}), "a.json")


def test_other_controllers_are_named(tmp_path):
    from pandapower.control import ConstControl, DiscreteTapControl
    from pandapower.timeseries import DFData, OutputWriter

    net = mixed_net()
    DiscreteTapControl(net, 8, 0.99, 1.01)
    ConstControl(net, "load", "p_mw", [3], profile_name=["a"], data_source=DFData(pd.DataFrame()))
    OutputWriter(net)
    with pytest.warns(sable.CaseWarning, match=r"controller 1 \(ConstControl of load 3"):
        grid = load_content(tmp_path, pp.to_json(net), "a.json")
    assert_same_grid(grid, sable.load(mixed_net()), rtol=1e-12)


def test_capability_curves_set_the_reactive_limits(tmp_path):
    from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

    net = mixed_net()
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0, 24.0], "q_min_mvar": -4.0, "q_max_mvar": [9, 3.0]}
    )
    net.gen.loc[5, ["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    create_q_capability_characteristics_object(net)
    for grid in (sable.load(net), load_content(tmp_path, pp.to_json(net), "a.json")):
        gen = rows(grid, "gen", 5)
        assert (grid.gens.qg_min[gen], grid.gens.qg_max[gen]) == pytest.approx((-0.4, 0.6))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("form", ["table", "spline"])
def test_tap_dependent_impedance(tmp_path, form):
    from pandapower.control import SplineCharacteristic

    net = mixed_net()
    if form == "table":
        step = {
            "step": -2,
            "voltage_ratio": 0.98,
            "angle_deg": 1,
            "vk_percent": 9,
            "vkr_percent": 1,
        }
        net["trafo_characteristic_table"] = pd.DataFrame([{"id_characteristic": 0, **step}])
        net.trafo.loc[8, ["id_characteristic_table", "tap_dependency_table"]] = 0, True
    else:
        del net.trafo["tap_dependency_table"]
        curve = SplineCharacteristic(net, [-9, 0, 9], [8, 10, 15])
        net.trafo["tap_dependent_impedance"] = [True, False]
        net.trafo["vk_percent_characteristic"] = [curve.index, np.nan]
    grid = load_content(tmp_path, pp.to_json(net), "a.json")
    assert abs(grid.ybus - sable.load(mixed_net()).ybus).max() > 1
    assert_matches(sable.Solver(grid, tol=1e-10).solve(), solved(net))


def typed(module, name, content, **more):
    return {"_module": module, "_class": name, "_object": content, **more}


def table_of(cell):
    content = json.dumps({"columns": ["object"], "index": [0], "data": [[cell]]})
    return typed("pandas.core.frame", "DataFrame", content, orient="split")


PLANTED = typed("planted", "Thing", "{}")


@pytest.mark.parametrize(
    "entry",
    [
        PLANTED,
        typed("planted", "function", "run"),
        table_of(PLANTED),
        table_of(typed("pandapower.control.basic_controller", "Controller", json.dumps(PLANTED))),
        typed("pandapower.auxiliary", "pandapowerNet", json.dumps(PLANTED).replace("_", "\\u005f")),
    ],
    ids=["class", "function", "in a table", "in a controller", "escaped"],
)
def test_a_named_module_is_refused_and_never_imported(tmp_path, monkeypatch, entry):
    (tmp_path / "planted.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    content = json.loads(pp.to_json(mixed_net()))
    content["_object"]["extra"] = entry
    with pytest.raises(sable.CaseError, match=r"type planted\."):
        load_content(tmp_path, json.dumps(content), "a.json")
    assert "planted" not in sys.modules


def test_a_named_file_is_not_followed(tmp_path):
    content = json.loads(pp.to_json(mixed_net()))
    loads, other = content["_object"]["load"], tmp_path / "loads.json"
    other.write_text(loads["_object"])
    loads["_object"] = str(other)
    with pytest.raises(sable.CaseError, match="not valid JSON"):
        load_content(tmp_path, json.dumps(content), "a.json")


def test_a_table_that_cannot_be_rebuilt_is_not_dropped(tmp_path):
    content = json.loads(pp.to_json(mixed_net()))
    content["_object"]["load"]["orient"] = "records"
    with pytest.raises(sable.CaseError, match=r"net\.load is not a table"):
        load_content(tmp_path, json.dumps(content), "a.json")


@pytest.mark.parametrize(("text", "words"), [("{\n\n]", "line 3"), ('{"bus": 1}', "to_json")])
def test_other_json(tmp_path, text, words):
    with pytest.raises(sable.CaseError, match=words):
        load_content(tmp_path, text, "a.json")
