"""Record Sable's answers through public calls, or compare them with a record.

This guards a change that should alter no answer. Record with the old code on the path, and then
compare with the new. An answer that only the new code gives is not a difference.

usage: python .ci/answers.py record|compare FOLDER [GROUP ...]
"""

import contextlib
import dataclasses
import io
import json
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import sable

ROOT = Path(__file__).resolve().parent.parent
CASES, PUBLIC_GRIDS = ROOT / "tests/cases", ROOT.parent / "shared/grids"

TABLES = "buses gens branches tap_changers tap_steps switched_shunts shunt_steps dc_lines"
FIELDS = """vm va pg qg pf qf pt qt loading converged status doubtful iterations fallback energised
    gen_on branch_on lost_load lost_generation q_limited p_limited tap shift gs bs"""
UNLIMITED = {"q_limits": False, "distributed_slack": None}
INPUTS = ["pd", "qd", "pg", "vg", "qg", "x", "tap", "shift", "bs"]
OUTPUTS = ["vm", "va", "pg", "qg", "pf", "loading"]

# These differ from run to run, or are allowed to change.
UNSTABLE = re.compile(r"seconds|per_second|_s$|speed|/mismatch|sable_version|/versions?(/|$)")


def attributes(thing, names):
    return {name: getattr(thing, name) for name in names.split()}


def tables_of(net):
    found = attributes(net, "name base_mva source_format resolution")
    found |= {"aliases": dict(net.aliases), "areas": dict(net.area_names)}
    for name in TABLES.split():
        table = getattr(net, name)
        found[name] = {each.name: getattr(table, each.name) for each in dataclasses.fields(table)}
    found["branches"] |= attributes(net.branches, "rating admittance")
    return found


def read(source):
    net = sable.load(source)
    found = tables_of(net)
    for name, options in {"solved": UNLIMITED, "by default": {}}.items():
        found[name] = attributes(sable.Solver(net, **options).solve(), "vm status")
    return found


def files(folder, *suffixes):
    for path in sorted(folder.glob("*")):
        if set(path.suffixes) & set(suffixes):
            yield path.name, lambda path=path: read(path)


def matpower():
    yield from files(CASES, ".m")
    for name in ["demo", "case33bw", "case118", "case300", "case_RTS_GMLC", "case57_ieee"]:
        yield name, lambda name=name: read(name)
    yield "dc lines", lambda: tables_of(sable.load("case_RTS_GMLC", dc_lines=True))


def psse():
    yield from files(CASES, ".raw")
    yield from files(PUBLIC_GRIDS, ".raw", ".rawx")


def powsybl():
    import pypowsybl

    yield from files(PUBLIC_GRIDS, ".zip", ".xiidm", ".uct")
    for name in ["ieee14", "ieee118", "four_substations_node_breaker_network"]:
        yield name, lambda name=name: read(getattr(pypowsybl.network, f"create_{name}")())


def pandapower():
    import pandapower.networks

    names = "example_simple example_multivoltage case14 case118 create_cigre_network_mv"
    for name in [*names.split(), "create_cigre_network_hv", "mv_oberrhein"]:
        yield name, lambda name=name: read(getattr(pandapower.networks, name)())
    yield from files(ROOT / "tests/reading/saved_nets", ".json")


def with_devices(continuous):
    net = sable.load("case14").with_tap_control(7, vm=(1.04, 1.05), continuous=continuous)
    net = net.with_tap_control(6, pf=(-0.6, -0.55), limits=(-0.2, 0.2), continuous=continuous)
    return net.with_shunt_control(14, vm=(1.03, 1.05), limits=(0, 0.3), continuous=continuous)


def with_remote_regulation():
    net = sable.load("case14")
    return net.edited(gens={"regulated_bus": [-1, -1, 3, 11, 6]})


def problems():
    """Grids with options, which together reach every control."""
    limits = {"q_limits": "reversible", "distributed_slack": "pmax", "p_limits": True}
    case118 = sable.load("case118")
    yield "plain", case118, {}
    yield "double", case118, {"precision": "double"}
    yield "one way", case118, {"q_limits": True}
    yield "reversible", sable.load("case300"), {"q_limits": "reversible"}
    yield "shared slack", case118, {"distributed_slack": "pmax"}
    yield "all limits", case118, limits
    yield "steps", with_devices(False), {"controls": True}
    yield "steps and limits", with_devices(False), {"controls": True, **limits}
    yield "continuous", with_devices(True), {"controls": True}
    yield "continuous and limits", with_devices(True), {"controls": True, **limits}
    yield "remote", with_remote_regulation(), {}
    yield "remote and limits", with_remote_regulation(), limits
    yield "raw", sable.load(CASES / "controls.raw"), {"controls": True, "q_limits": "reversible"}
    for name in ["wecc240_zip_v32.raw", "cgmes2_microgrid.zip", "iidm_nodebreaker.xiidm"]:
        if (PUBLIC_GRIDS / name).exists():
            with warnings.catch_warnings(action="ignore"):
                net = sable.load(PUBLIC_GRIDS / name)
            yield name, net, UNLIMITED | {"q_limits": "reversible"}
            yield f"{name}, by default", net, {}


def scenarios(net, outages):
    """Light to heavy loads. The last but one has no solution, and the last is not a number."""
    levels = np.array([0.7, 0.9, 1, 1.02, 1.1, 1.25, 1.5, 30, np.nan])[:, None]
    pd, qd = sable.sample_loads(net, len(levels), spread=0.05, seed=1)
    given = {"pd": pd * levels, "qd": qd * levels, "pg": net.pg * levels}
    if outages:
        rows = np.arange(len(levels))
        given |= {"outage": (3 * rows + 4) % net.n_branch, "solve_islanded": True}
        given |= {"gen_outage": np.where(rows % 3 == 1, rows % net.n_gen, -1)}
        given |= {"x": net.x * (1 + rows[:, None] / 200)}
    return given


def weights(shape):
    return np.random.default_rng(0).normal(size=shape)


def solved(net, options, outages):
    result = sable.Solver(net, **options).solve(**scenarios(net, outages))
    found = attributes(result, f"{FIELDS} tap_position shunt_position")
    found["vjp"] = result.vjp({name: weights(found[name].shape) for name in OUTPUTS}, wrt=INPUTS)
    change = {name: weights(values.shape) for name, values in found["vjp"].items()}
    found["jvp"] = result.jvp(change, of=OUTPUTS)
    if net.n_bus < 20:
        found["diagnoses"] = [str(result.diagnose(row)) for row in (6, 7, 8)]
    return found


def solver():
    for name, net, options in problems():
        yield name, lambda net=net, options=options: solved(net, options, False)
        yield f"{name}, outages", lambda net=net, options=options: solved(net, options, True)


def margin_of(net, options):
    solver, given = sable.Solver(net, **options), scenarios(net, False)
    found = {}
    for name, limits in {"nose": {}, "limits": {"vm_limits": (0.9, 1.1), "max_loading": 1}}.items():
        margin = solver.margin(**{key: rows[[1, 6]] for key, rows in given.items()}, **limits)
        found[name] = attributes(margin, "value limit element status") | {"vm": margin.result.vm}
        found[name]["words"] = margin.describe(0)
    found["sensitivities"] = sable.sensitivities(solver, "vm", "qd", rows=net.bus_ids[:2]).values
    return found


def margins():
    for name, net, options in problems():
        yield name, lambda net=net, options=options: margin_of(net, options)


def through_layer(net, options, outages):
    import torch

    import sable.layer

    given = scenarios(net, outages)
    values = {name: getattr(net, name) for name in ["vg", "tap", "bs"]} | given
    leaves = {
        name: torch.tensor(values[name], requires_grad=True) for name in values.keys() & INPUTS
    }
    out = sable.layer.PowerFlow(net, **options)(**given | leaves)
    found = attributes(out, FIELDS)
    terms = [found[name] * torch.tensor(weights(found[name].shape)) for name in [*OUTPUTS, "tap"]]
    loss = sum(term.sum() for term in terms)
    names = sorted(leaves)
    first = torch.autograd.grad(loss, [leaves[name] for name in names], create_graph=True)
    found["first"] = dict(zip(names, first, strict=True))
    found["second"] = torch.autograd.grad(found["first"]["pd"].square().sum(), leaves["qd"])[0]
    return found


def layer():
    for name, net, options in problems():
        yield name, lambda net=net, options=options: through_layer(net, options, False)
        yield f"{name}, outages", lambda net=net, options=options: through_layer(net, options, True)


def stored(path):
    """What a user finds in a file or a folder of results."""
    import pandas as pd

    if path.is_dir():
        folders = {part.parent for part in path.rglob("*.parquet")}
        parts = {str(each.relative_to(path)): sorted(each.glob("*.parquet")) for each in folders}
        return {name: pd.concat(map(pd.read_parquet, files)) for name, files in parts.items()}
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return {name: arrays[name] for name in arrays if "manifest" not in name}
    return [line for line in path.read_text("utf-8").splitlines() if not line.startswith("#")]


def command(line):
    from sable.cli import main

    words = line.split()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = main([*words, "--json"])
    found = {"code": code, "json": json.loads(printed.getvalue())}
    if "--out" in words:
        found["out"] = stored(Path(words[words.index("--out") + 1]))
    return found


def commands(*lines):
    hours = np.arange(60)
    times = np.datetime64("2026-03-28T00:00") + hours * np.timedelta64(1, "h")
    scales = np.where(hours == 17, 40, 1.2 + 0.6 * np.sin(hours / 4))
    rows = [f"{time},{scale:.3f}\n" for time, scale in zip(times, scales, strict=True)]
    Path("hours.csv").write_text("time,load_scale\n" + "".join(rows))
    Path("grid.raw").write_bytes((CASES / "controls.raw").read_bytes())
    for line in lines:
        yield line, lambda line=line: command(line)


def studies():
    yield from commands(
        "info case118",
        "info grid.raw",
        "solve demo",
        "solve case118 --samples 300 --q-limits --chunk-size 64 --out samples",
        "solve case30 --scenarios hours.csv --follow-load --chunk-size 16 --out hours",
        "solve case30 --scenarios hours.csv --distributed-slack --p-limits --out hours.npz",
        "solve grid.raw --scenarios hours.csv --controls --out solved.csv",
        "n1 case118 --out findings.csv",
        "n1 case118 --no-q-limits --single-slack",
        "n1 case30 --q-limits --generators all",
        "n1 case30 --scenarios hours.csv --follow-load --out n1",
        "margin case118 --q-limits",
        "margin case30 --scenarios hours.csv --vm-limits --out margins.csv",
        "margin case24_ieee_rts --from-area 3 --to-area 1",
        "margin case33bw --hosting --power-factor 0.95",
    )


def learning():
    yield from commands(
        "dataset case30 --out data --samples 100 --outages 2 --impedance-spread 0.1",
        "dataset case14 --out nose --samples 8 --near-nose 0.01 0.05",
        "dataset case14_ieee --out optima --samples 4 --optimum --cost-spread 0.2",
        "train case14_ieee --method dc3 --samples 40 --epochs 3",
        "train case14_ieee --method deeplde --samples 40 --epochs 3 --outages 1 --checkpoint m.pt",
        "predict m.pt --scenarios hours.csv --out dispatch.csv",
    )


GROUPS = [matpower, psse, powsybl, pandapower, solver, margins, layer, studies, learning]


def flattened(name, value):
    """Pairs of a path and an array."""
    if hasattr(value, "columns"):
        value = {column: value[column].to_numpy() for column in value.columns}
    elif isinstance(value, list) and any(isinstance(each, dict | list) for each in value):
        value = dict(enumerate(value)) | {"length": len(value)}
    if isinstance(value, Mapping):
        for key, each in value.items():
            yield from flattened(f"{name}/{key}", each)
    elif not UNSTABLE.search(name):
        array = np.asarray(value.detach() if hasattr(value, "detach") else value)
        if array.dtype == object:
            array = np.array([str(each) for each in array.ravel()])
        yield name, array


def answers(group):
    """Refusals and warnings are answers too."""
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, work in group():
            with warnings.catch_warnings(record=True, action="always") as caught:
                try:
                    value = work()
                except sable.SableError as error:
                    value = {"error": f"{type(error).__name__}: {error}"}
            said = [w.message for w in caught if issubclass(w.category, sable.SableWarning)]
            found.update(flattened(name, value | {"warnings": sorted(map(str, said))}))
    for name, array in found.items():
        if array.dtype.kind == "U" and array.size:
            found[name] = np.char.replace(array, os.fspath(ROOT.parent), "")
    return found


def difference(old, new):
    """None if they are equal, the relative size of a difference in numbers, or else words."""
    if new is None:
        return "is missing"
    if old.shape != new.shape:
        return f"has shape {new.shape}, not {old.shape}: {new.ravel()[:3]}"
    if old.dtype.kind in "fc" and new.dtype.kind in "fc":
        differ = (old != new) & ~(np.isnan(old) & np.isnan(new))
        scale = abs(old[np.isfinite(old)]).max(initial=1)
        return (abs(old[differ] - new[differ]) / scale).max() if differ.any() else None
    differ = old != new
    return f"has {new[differ][0]!r}, not {old[differ][0]!r}" if differ.any() else None


def compare(record, found):
    """Print the differences, and give the number of those that are more than rounding."""
    rounded, changed = [], []
    for name, old in record.items():
        gap = difference(old, found.get(name))
        if isinstance(gap, float) and gap <= 1e-12:
            rounded.append(name)
        elif gap is not None:
            changed.append(f"  {name}: {gap}"[:400])
    print(f"{len(record)} answers, {len(changed)} changed, {len(rounded)} differ by rounding only")
    print(*changed[:40], *(f"  {name}: rounding" for name in rounded[:5]), sep="\n")
    return len(changed)


def main(action, folder, *names):
    folder, changed = Path(folder).resolve(), 0
    folder.mkdir(exist_ok=True)
    known = {group.__name__: group for group in GROUPS}
    for name in names or known:
        print(f"{name}:", end=" ", flush=True)
        found, file = answers(known[name]), folder / f"{name}.npz"
        if action == "record":
            np.savez(file, **found)
            print(f"{len(found)} answers")
        else:
            with np.load(file) as record:
                changed += compare(dict(record), found)
    return int(changed > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
