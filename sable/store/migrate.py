"""All that Sable knows of the data that earlier releases stored. It is migrated in memory.

Releases 0.1 and 0.2 both wrote folders of format version 1. Those of 0.1 have no checksums and no
"case_columns". They open, but do not resume.

Stored files depend on every name and formula here, so none of them may follow the rest of Sable.
"""

import hashlib
import json
import math
import zlib
from base64 import b64decode
from pathlib import Path
from typing import Any

import numpy as np

from sable.errors import InputError, SableWarning, warn
from sable.grid.connectivity import islands
from sable.grid.network import TABLES, Network
from sable.grid.tables import BusKind
from sable.status import Status
from sable.store.identity import column_hash, rounded_bytes
from sable.store.parts import (
    ELEMENTS,
    SCENARIOS,
    Footer,
    Part,
    checksum_place,
    read_archive,
    read_columns,
)

Json = dict[str, Any]

VERSION_1_RUN = "version_1_run"
"""The entry of a manifest with the hash that the run's parts of version 1 carry."""

VERSION_1_PARTS = "version_1_parts"
"""The entry that says which of those parts a resumed run may keep. See `_parts_to_keep`."""


# Manifests of version 1

_SOLVER_DEFAULTS = {
    "precision": "mixed",
    "tol": 1e-8,
    "max_iter": 20,
    "q_limits": False,
    "distributed_slack": None,
    "controls": False,
    "p_limits": False,
    "share_outages": False,
    "unit_rules": False,
}
_STUDY_DEFAULTS = _SOLVER_DEFAULTS | {"linear_solver": "auto", "follow_load": False}
_DEFAULTS = {
    "solve": _STUDY_DEFAULTS | {"solve_islanded": False, "rating": "A"},
    "n1": _STUDY_DEFAULTS | {"rating": "A", "vm_limits_after": None},
    "dataset": _SOLVER_DEFAULTS,
}
"""What an option meant if the manifest left it out."""

_BUS_FIELDS = ("vm_", "va_", "pd_", "qd_", "gs_", "bs_")
_GENERATOR_FIELDS = ("pg_", "qg_", "vg_", "gen_outage")


def manifest(stored: Json) -> Json:
    """A manifest with today's entries. Its version and the hashes of its grid stay as stored."""
    if stored["format_version"] != 1:
        return stored
    study = stored.get("study", "solve")
    defaults = {} if stored["scenarios"].get("optimum") else _DEFAULTS[study]
    migrated = stored | {
        "study": study,
        "options": defaults | stored["options"],
        "tables": _tables(stored, study),
        "report_file": "findings.csv" if study == "n1" else "",
        VERSION_1_RUN: _run_hash(stored),
    }
    if study != "solve":
        del migrated["fields"]
    if study == "dataset":
        migrated["scenarios"] = stored["scenarios"] | {"within_range": False}
    return migrated


def _tables(stored: Json, study: str) -> dict[str, int]:
    if study == "n1":
        return {}
    if study == "dataset":
        return {SCENARIOS: 1} | {n: stored["axes"][n] for n in ELEMENTS if n in stored["axes"]}
    tables = {SCENARIOS: 1}
    for field in stored["fields"]:
        table = "generator" if field.startswith(_GENERATOR_FIELDS) else "branch"
        table = "bus" if field.startswith(_BUS_FIELDS) else table
        tables[table] = len(stored["axes"][table])
    return tables


def _run_hash(stored: Json) -> str:
    settings: Json = {}
    for key, value in stored.items():
        if key in ("scenarios", "options"):
            settings |= {f"{key}_hash" if name == "hash" else name: v for name, v in value.items()}
        elif key not in ("sable_version", "case_name", "axes"):
            settings[key] = value
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()


def for_resuming(stored: Json, wanted: Json, net: Network, folder: Path) -> Json:
    """What `manifest` gave, in today's version, to compare with the wanted one and to go on with.

    It gets today's hashes of the grid, and is refused if it was made for another.
    """
    if stored["format_version"] != 1:
        return stored
    if "case_columns" not in stored:
        raise InputError(
            f"{folder} cannot be resumed: release 0.1 began it, and some of that release's answers "
            "differ from today's. Read it as it is, or start again with --overwrite"
        )
    if not _is_same_grid(stored, net):
        raise InputError(
            f"{folder} cannot be resumed: the case changed, or release 0.2, which began the run, "
            f"read it differently{_how_read(net)}. Read the results as they are, or start again "
            "with --overwrite"
        )
    renewed = ("format_version", "dataset_version", "case_hash", "case_columns")
    upgraded = stored | {key: wanted[key] for key in renewed if key in wanted}
    upgraded.pop("checksum", None)
    upgraded[VERSION_1_PARTS] = _parts_to_keep(stored, net, folder)
    if not upgraded[VERSION_1_PARTS]["keep"]:
        if _is_finished(stored, folder):
            raise InputError(
                f"{folder} cannot be resumed: release 0.2 finished it, and today's answers to the "
                "same study may differ. Read the results as they are, or replace them with "
                "--overwrite"
            )
        warn(
            f"release 0.2 began {folder}, and today's answers to the same study may differ, so "
            "resuming solves all of it again and replaces the stored results",
            SableWarning,
        )
    return upgraded


def _how_read(net: Network) -> str:
    """The likeliest way in which release 0.2 read this grid differently."""
    if len(net.branches.ties):
        return ". It merged the buses that a tie joins, which now keep their own rows"
    if net.source_format == "matpower" and net.dc_lines.n_rows:
        return ". It left DC lines out by default, as --no-dc-lines does now"
    return ""


def _parts_to_keep(stored: Json, net: Network, folder: Path) -> Json:
    """No part is kept beside new ones if today's answers to the same options might differ.

    Unless "keep" is false, a part stays if none of its power flows has lost one of the `slacks`
    (rows of generators), or as many buses as `too_many_lost`. Another unit now takes over there.
    """
    options = stored["options"]
    # Generators followed the load beyond their limits, and rating B judged the intact grid too.
    if options.get("follow_load") or options.get("rating", "A") != "A":
        return {"keep": False}
    if _is_finished(stored, folder):
        return {"keep": True, "slacks": [], "too_many_lost": net.n_bus + 1}
    new_devices = [net.dc_lines, net.capability, net.standby]
    if options.get("controls"):
        new_devices += [net.tap_changers, net.switched_shunts]
    is_limited = np.isfinite(net.end_limits)
    differs = (
        options.get("q_limits") == "reversible"
        or any(table.n_rows for table in new_devices)
        or net.gens.fixed.any()
        or (is_limited.sum(axis=2) > 1).any()
    )
    at_slack = net.buses.kind == BusKind.SLACK
    island = islands(net.n_bus, net.branches)
    return {
        "keep": not differs,
        "slacks": np.flatnonzero(net.gens.on & at_slack[net.gens.bus]).tolist(),
        "too_many_lost": math.ceil(np.bincount(island)[island[at_slack]].min() / 2),
    }


def _is_finished(stored: Json, folder: Path) -> bool:
    if stored["report_file"]:
        return bool((folder / stored["report_file"]).exists())
    parts = len(list(folder.glob("part-*.parquet")))
    return bool(parts * stored["chunk_size"] >= stored["scenarios"]["count"])


# The identity of a grid in version 1

_FIRST_COLUMNS = {
    "buses": (
        *("id", "kind", "pd", "qd", "shunt", "vm", "va", "vm_min", "vm_max", "base_kv"),
        "zip_share",
    ),
    "gens": (
        *("bus", "on", "regulates", "pg", "qg", "vg", "pg_min", "pg_max", "qg_min", "qg_max"),
        *("cost", "slack_weight", "is_slack"),
    ),
    "branches": (
        *("from_bus", "to_bus", "on", "admittance", "shift", "rating", "rated_by_current"),
        *("angle_min", "angle_max"),
    ),
}
"""Those that "case_hash" covers. Every other has a hash of its own under "case_columns"."""


def _is_same_grid(stored: Json, net: Network) -> bool:
    return stored["case_hash"] == _case_hash(net) and all(
        column_hash(_column(net, name)) == found for name, found in stored["case_columns"].items()
    )


def _case_hash(net: Network) -> str:
    digest = hashlib.sha256(repr(float(net.base_mva)).encode())
    for table, names in _FIRST_COLUMNS.items():
        for name in names:
            values = _column(net, f"{table}.{name}")
            if values is not None:
                digest.update(name.encode() + rounded_bytes(values))
    return digest.hexdigest()


def _column(net: Network, name: str) -> Any:
    """A column such as "branches.x", as version 1 hashed it."""
    if name == "resolution":  # Only these two readers gave one.
        return [net.resolution if net.source_format in ("pandapower", "pypsa") else np.inf]
    if name == "branches.shift":
        return np.where(net.branches.on, net.shift, 0.0)
    table, column = name.split(".")
    if table == "bus_parts" and net.source_format != "psse":
        return []  # No other reader kept single loads and shunts.
    return getattr(getattr(net, table), column)


# Parquet files of version 1


def open_unchecked(stored: Json, content: bytes) -> Any:
    """A `ParquetFile` if this is a file of release 0.1, which has no checksum; otherwise None."""
    import pyarrow.parquet

    may_lack_one = stored["format_version"] == 1 and "checksum" not in stored
    if not may_lack_one or checksum_place(memoryview(content)) is not None:
        return None
    table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
    table.read().validate(full=True)  # This is all that can be checked.
    return table


def footer_of(metadata: Any) -> Footer:
    """Today's footer for such a file. The columns say which table and rows it holds."""
    stored = _packed_footer(metadata)
    names = metadata.schema.to_arrow_schema().names
    if names[0] == "row":  # It is a table of the grid.
        return {"run": stored["run"], **stored["note"]}
    first = metadata.row_group(0).column(0).statistics.min if metadata.num_rows else None
    table = SCENARIOS if "status" in names else names[1]
    return {"run": stored["run"], "table": table, "first": first}


def _packed_footer(metadata: Any) -> Json:
    try:
        return dict(json.loads(zlib.decompress(b64decode(metadata.metadata[b"sable"]))))
    except (KeyError, TypeError, zlib.error) as error:
        raise ValueError("its footer is not Sable's") from error


# Partial results of version 1

_SERIES = ("vm_min", "vm_max", "loading_max", "losses_mw", "load_mw")
"""The series that a partial result left to the table of scenarios."""

_DOUBTFUL_COUNT = 2  # Its place in a part's "counts".
_RANKED = np.dtype([("key", "f8"), ("scenario", "i8"), ("value", "f8"), ("where", "i8")])
_RANKING_SIGNS = {"vm_min": 1, "vm_max": -1, "loading": -1, "losses": -1}
_FOUND = ("outages", "overloads", "voltages", "base_overloads", "base_voltages", "scenarios")


def partial_result(folder: Path, stored: Json, rows: range, scenarios: Any) -> Part | None:
    """That of a task, if version 1 stored one. `scenarios` is its open file of that table.

    Version 1 counted doubtful scenarios as solved, so a task that has one must be computed again.
    So must those that `_parts_to_keep` rules out.
    """
    rule = stored.get(VERSION_1_PARTS)
    if not (rule and rule["keep"]):
        return None

    def unless_slack_is_lost(part: Part, generation: str, lost_buses: int) -> Part | None:
        running, flows = part[f"{generation}.running"], part[f"{generation}.counts"][0]
        is_lost = (running[rule["slacks"]] < flows).any() or lost_buses >= rule["too_many_lost"]
        return None if is_lost else part

    if stored["study"] == "n1":
        arrays = read_archive(folder / f"part-{rows.start:012}.npz")
        is_whole = _is_n1_part(arrays, stored[VERSION_1_RUN], rows)
        if not is_whole or _has_doubt(arrays):
            return None
        lost_buses = arrays["outages"]["lost_buses"].max()
        return unless_slack_is_lost(_n1_part(arrays), "generation", lost_buses)
    if b"sable" not in scenarios.metadata.metadata:
        return None
    note = _packed_footer(scenarios.metadata)["note"]
    if stored["study"] == "dataset":
        return {"status": np.array(list(note)), "count": np.array(list(note.values()))}
    if note["counts"][_DOUBTFUL_COUNT]:
        return None
    part = _solve_part(note, read_columns(scenarios, _SERIES) if "trace" in note else None)
    return unless_slack_is_lost(part, "sums.generation", int((part["sums.cut_off"] > 0).sum()))


def _has_doubt(arrays: Part) -> bool:
    base = json.loads(arrays["observed"].tobytes())[0]
    return bool(arrays["outages"]["doubtful"].any() or (base and base["counts"][_DOUBTFUL_COUNT]))


def _is_n1_part(arrays: Part, run: str, rows: range) -> bool:
    if arrays.keys() != {"run", "rows", "observed", *_FOUND}:
        return False
    return bool(arrays["run"] == run and arrays["rows"].tolist() == [rows.start, rows.stop])


def _solve_part(note: Json, series: Part | None = None) -> Part:
    """From the JSON in a footer. If that has a "trace", `series` holds the part's `_SERIES`."""
    violations, overloads, _, steps = note["counts"]
    cut_off, with_lost_supply, lost_load = note["supply"]
    counts = [violations, overloads, note["fallbacks"][0], with_lost_supply, steps]
    part = {
        "sums.statuses": np.pad(note["statuses"], (0, len(Status) - len(note["statuses"]))),
        "sums.counts": np.array(counts),
        "sums.totals": np.insert(np.array(note["totals"]), 2, np.ravel(lost_load), axis=1),
        "sums.cut_off": np.array(cut_off),
        **_extremes("sums.vm", note["vm"], note["peaks"]["vm"]),
        **_extremes("sums.loading", note["loading"], note["peaks"]["loading"]),
        **_generation("sums.generation", note["generation"], note["peaks"]),
    }
    labels = {n: label for each in note["peaks"].values() for _, _, n, label in each.values()}
    for measure, ranked in note["worst"].items():
        sign = _RANKING_SIGNS.get(measure, 0)
        rows = [(sign * value, number, value, where) for number, _, value, where in ranked]
        part[f"sums.rankings.{measure}"] = np.array(rows, _RANKED)
        labels |= {number: label for number, label, _, _ in ranked}
    part["labelled"] = np.array(list(labels), np.int64)
    part["labels"] = np.frombuffer(json.dumps(list(labels.values())).encode(), np.uint8)
    if "trace" in note:
        part |= _trace("trace", note["trace"], series or {})
    return part


def _n1_part(stored: Part) -> Part:
    """From the arrays of an .npz file, of which "observed" holds JSON."""
    base, base_trace, worst_trace, generation, peaks = json.loads(stored["observed"].tobytes())
    part = {f"found.{name}": stored[name] for name in _FOUND}
    part |= _generation("generation", generation, peaks)
    if base:
        part |= _solve_part(base)
    if base_trace:
        part |= _trace("trace", base_trace, {})
    if worst_trace:
        part |= _trace("worst", worst_trace, {})
    return part


def _extremes(name: str, columns: list[list[float]], peaks: dict[str, list[Any]]) -> Part:
    n = len(columns[0])
    excess, peak, peak_in = np.zeros(n), np.zeros(n), np.full(n, -1)
    for key, (by, value, number, _) in peaks.items():
        element = int(key)
        excess[element], peak[element], peak_in[element] = by, value, number
    members = {"columns": np.array(columns), "excess": excess, "peak": peak, "peak_in": peak_in}
    return {f"{name}.{member}": array for member, array in members.items()}


def _generation(name: str, stored: list[Any], peaks: Json) -> Part:
    pg, qg, *rest = stored
    part = _extremes(f"{name}.pg", pg, peaks["pg"]) | _extremes(f"{name}.qg", qg, peaks["qg"])
    for member, values in zip(("slack", "running", "as_slack", "counts"), rest, strict=True):
        part[f"{name}.{member}"] = np.array(values)
    return part


def _trace(name: str, stored: Json, series: Part) -> Part:
    """Its arrays are in base64."""
    columns = dict(series)
    for column, text in stored["series"].items():
        columns[column] = np.frombuffer(b64decode(text), "<f8")
    records = np.rec.fromarrays(list(columns.values()), [(column, "f8") for column in columns])
    part = {f"{name}.series": np.asarray(records)}
    for table, (elements, rows, text) in stored["tables"].items():
        values = np.frombuffer(b64decode(text), np.uint8)
        part[f"{name}.{table}.elements"] = np.array(elements, np.int64)
        part[f"{name}.{table}.values"] = values.reshape(rows, len(elements))
    return part


# Checkpoints

_RULES_BY_FORMAT: dict[str, Json] = {
    "matpower": {"poses_as_runopf": True},
    "psse": {"lists_all_parts": True, "q_limits": "reversible"},
    "powsybl": {"q_limits": "reversible", "shares_slack": True, "p_limits": True},
    "pandapower": {
        "warns_of_idle_controls": True,
        "only_regulating_units_follow": True,
        "only_machines_trip": True,
        "slack_takes_outages": True,
    },
}

_ADMITTANCE_ROUNDING = 2e-15  # As a share of a branch's largest admittance.
_NO_COUPLING = 1e30  # The reactance of a closed branch that is only its shunts.


def grid_facts(facts: Json) -> Json:
    """A stored grid's facts with its `SourceRules`, which release 0.2 told from its format."""
    of_format = _RULES_BY_FORMAT.get(facts.get("source_format", ""), {})
    rules = of_format | facts.get("rules", {})
    rules.pop("trips_single_parts", None)  # Every source's single loads and shunts now trip.
    # The resolution follows from the loads.
    return {name: fact for name, fact in facts.items() if name != "resolution"} | {"rules": rules}


def grid_tables(tables: Json) -> Json:
    """A stored grid's tables, without what it kept of ties whose buses it had made into one."""
    gone = {"gens": "node", "branches": "nodes", "bus_parts": "node"}
    return {
        table: {name: values for name, values in columns.items() if name != gone.get(table)}
        for table, columns in tables.items()
        if table != "ties"
    }


def checkpoint(stored: Json) -> Json:
    """An earlier checkpoint in today's form. Its grid's columns are NumPy arrays.

    `known_columns` lists those that its release stored, which alone say whether a grid is its own.
    """
    grid = grid_facts(stored["grid"])
    grid["aliases"] = list(dict(grid["aliases"]).items())
    known = ["base_mva", "branches.emergency_ratings"]
    for table in grid.keys() & TABLES.keys():
        columns = {name: values for name, values in grid[table].items() if values is not None}
        # Only PSS/E grids listed their single loads and shunts.
        if table != "bus_parts" or len(columns["bus"]):
            known += [f"{table}.{name}" for name in grid[table]]
        grid[table] = columns
    if stored["version"] == 1:
        grid["branches"] |= _pi_parameters(grid["branches"])
        # It predicts as its release did, without a repair.
        stored = {"conditions": [], "contingencies": [], "repairs": False} | stored
    return stored | {"grid": grid, "known_columns": known}


@np.errstate(all="ignore")
def _pi_parameters(branches: dict[str, Any]) -> dict[str, Any]:
    """The parameters of branches that have only `admittance` and `shift`, as in release 0.1.

    The tap is the one that makes both ends of the π section alike, if there is one.
    """
    admittance = branches["admittance"]
    y_ff, y_ft, y_tf, y_tt = admittance.T
    squared = y_tt / y_ff
    alike = (squared.real > 0) & (abs(squared.imag) < _ADMITTANCE_ROUNDING * squared.real)
    has_tap = alike & (abs(squared - 1) >= _ADMITTANCE_ROUNDING)
    tap = np.where(has_tap, np.sqrt(squared.real), 1.0)
    ratio = tap * np.exp(1j * branches["shift"])
    forward, backward = -y_ft * ratio.conj(), -y_tf * ratio
    at_from, at_to = y_ff * tap**2 - forward, y_tt - backward
    impedance, reverse = (np.where(y == 0, 1j * _NO_COUPLING, 1 / y) for y in (forward, backward))
    noise = _ADMITTANCE_ROUNDING * abs(admittance).max(axis=1)

    def cleaned(values: Any, least: Any = noise) -> Any:
        return np.where(abs(values) < least, 0, values)

    uneven = cleaned((at_from - at_to) / 2)
    is_known = branches["on"] | admittance.any(axis=1)  # An open branch kept no admittance.
    return {
        "r": np.where(is_known, impedance.real, 0),
        "x": np.where(is_known, impedance.imag, 0),
        "b": cleaned((at_from + at_to).imag),
        "g": cleaned((at_from + at_to).real),
        "tap": tap,
        "end_shunt": np.stack([uneven, -uneven], axis=1),
        "asymmetry": cleaned(reverse - impedance, _ADMITTANCE_ROUNDING * abs(impedance)),
    }
