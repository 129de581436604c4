"""Report versions, threads and devices, and check each linear solver on each GPU against the CPU.

Exits with 1 if a device is present and fails its check, as it does when a fallback has to answer.
Having no device, or no cuDSS, is no failure.

examples:
  sable doctor
  sable doctor --case case1354pegase --batch 256
"""

import argparse
import platform
from typing import Any

import sable
from sable.arguments import whole_number
from sable.backends import default_threads, tile_width, usable_cores, vector_bits
from sable.cli.common import add_json, print_json, print_rows
from sable.cli.device_check import Check, check_cuda
from sable.cuda_setup import cuda_versions
from sable.versions import installed_versions

_PACKAGES = ("numpy", "scipy", "numba", "torch", "pandapower", "distributed", "pypowsybl")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--case", default="demo", help="the grid for the check (default: demo)")
    parser.add_argument("--batch", type=int, help="scenarios (default: 256; 4 in the simulator)")
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    net = sable.load(arguments.case)
    if arguments.batch is not None:
        whole_number("--batch", arguments.batch, least=1)
    report = {"versions": _versions(), "cpu": _cpu(), "cuda": check_cuda(net, arguments.batch)}
    if arguments.json:
        print_json(report)
    else:
        _print(report)
    return int(any(device["problem"] for device in report["cuda"]["devices"]))


def _cpu() -> dict[str, Any]:
    threads = default_threads()
    return {
        "cores": usable_cores(),
        "threads": threads.number,
        "threads_reason": threads.reason,
        "vector_bits": vector_bits(),
        "tile_width": tile_width(),
    }


def _versions() -> dict[str, str]:
    ours = {"sable": sable.__version__, "python": platform.python_version()}
    return ours | installed_versions(_PACKAGES) | cuda_versions()


def _print(report: dict[str, Any]) -> None:
    print("versions")
    print_rows(report["versions"])
    print("cpu")
    cpu, cuda = report["cpu"], report["cuda"]
    threads = "{threads} ({threads_reason})".format(**cpu)
    vectors = "{vector_bits} bits, {tile_width} scenarios at once".format(**cpu)
    print_rows({"cores": cpu["cores"], "threads": threads, "vectors": vectors})
    if cuda["unavailable"]:
        print("cuda\n  not available: " + cuda["unavailable"])
    for device in cuda["devices"]:
        print(device["device"])
        rows = {"name": device["name"], "checked on": "{batch} scenarios of {case}".format(**cuda)}
        for name, check in device["linear_solvers"].items():
            rows[name] = _verdict(Check(**check))
        if speed := device["cpu_scenarios_per_s"]:
            rows["cpu speed"] = f"{speed:,.0f} scenarios a second"
        print_rows(rows)


def _verdict(check: Check) -> str:
    if check.unavailable:
        return f"not available: {check.unavailable}"
    if check.problem:
        return f"FAILED: {check.problem}"
    speed = check.gpu_scenarios_per_s
    return f"passed, within {check.difference:.0e} of the CPU, forward and backward" + (
        f"; {speed:,.0f} scenarios a second" if speed else ""
    )
