"""Check solves of public cases against a folder of answers.

usage: python .ci/references.py FOLDER [PATTERN], from the repository's root

NAME.npz holds MATPOWER's answer for a named case. NAME.json holds another program's answer for a
grid file beside it, without limits and with a single slack, or says that the state stored in the
file balances. margins.json holds MATPOWER's loading margins. The `SOLVED` files must also give
their own stored voltages, with no options.
"""

import importlib.util
import json
import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, ".")

import sable
from sable.grid.estimates import stored_mismatch
from tests.answers import assert_matches_matpower
from tests.grids import UNLIMITED

# RAW files that were saved solved, with their machines within their limits.
SOLVED = {
    *("activsg2000_v34", "illinois200_v33", "polish3120_v33", "ieee14_v33", "ieee14_vsc_v35"),
    *("ieee57_repeated_ckt_v33", "remote_control_v33", "ten_bus_v29", "phase_shifter_v33"),
}


def check_matpower(file):
    name, _, variant = file.stem.partition(".")
    result = sable.Solver(sable.load(name, dc_lines=False), q_limits=variant == "qlim").solve()
    assert_matches_matpower(result, np.load(file))
    return "matches"


def check_grid_file(file):
    answer = json.loads(file.read_text())
    if file.stem == "margins":
        return check_margins(answer)
    if answer["kind"] == "stored":
        return check_stored_state(answer)
    net, tolerance = sable.load(file.with_name(answer["file"])), answer["tolerance"]
    result, columns = sable.Solver(net, **UNLIMITED).solve(), net.bus_index(answer["bus"])
    assert result.converged[0], "it does not converge"
    angles = np.rad2deg(result.va[0, columns]) - answer["va_deg"]
    if "slack" in answer:
        angles -= angles[answer["bus"].index(answer["slack"][0])]
    vm, va = abs(result.vm[0, columns] - answer["vm"]).max(), abs((angles + 180) % 360 - 180).max()
    gap = f"{vm:.0e} pu and {va:.0e} degrees"
    assert vm <= tolerance["vm"], f"off by {gap}"
    assert va <= tolerance["va_deg"], f"off by {gap}"
    return f"within {gap}" + (check_own_voltages(net) if file.stem in SOLVED else "")


def check_own_voltages(net):
    result = sable.Solver(net).solve()
    assert result.converged[0], "it does not converge with no options"
    gap = np.nanmax(abs(result.vm[0] - net.buses.vm))
    assert gap <= 1e-3, f"with no options it is {gap:.0e} pu from its stored voltages"
    return f", and with no options within {gap:.0e} pu of its stored voltages"


def check_margins(answers):
    gaps = {False: 0.0, True: 0.0}
    for answer in answers:
        name, q_limits = answer["case"], answer["q_limits"]
        for rule in (True, "reversible") if q_limits else (False,):
            found = sable.Solver(sable.load(name, dc_lines=False), q_limits=rule).margin().value[0]
            assert abs(found - answer["margin"]) <= 1e-4, f"{name}, q_limits={rule}: {found}"
            gaps[q_limits] = max(gaps[q_limits], abs(found - answer["margin"]))
    return f"within {gaps[False]:.0e}, and {gaps[True]:.0e} with reactive limits"


def check_stored_state(answer):
    """The file is one that a package installs."""
    package, _, path = answer["source"]["path"].partition("/")
    net = sable.load(Path(importlib.util.find_spec(package).origin).parent / path)
    mismatch = abs(stored_mismatch(net)) * net.base_mva
    mismatch[net.bus_index(answer["unchecked_buses"])] = 0
    worst = f"{mismatch.max():.2f} MVA at bus {net.bus_ids[mismatch.argmax()]}"
    assert mismatch.max() <= answer["tolerance"]["mismatch_mva"], f"off by {worst}"
    assert sable.Solver(net).solve().converged[0], "it does not converge"
    return f"balances within {worst}"


CHECKS = {".npz": check_matpower, ".json": check_grid_file}
warnings.simplefilter("ignore", sable.CaseWarning)
folder, pattern = Path(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else "*"
files = sorted(f for f in folder.glob(pattern) if f.suffix in CHECKS and f.stem != "INDEX")
wrong = 0
for file in files:
    try:
        print(f"{file.stem}: {CHECKS[file.suffix](file)}")
    except (AssertionError, sable.SableError) as error:
        wrong += 1
        print(f"{file.stem}: WRONG: {error}")
print(f"{len(files) - wrong} of {len(files)} references match")
sys.exit(1 if wrong or not files else 0)
