"""What a first call costs on an empty cache, beside the release: python -m benchmarks.first_calls

Each call runs in a new process with a new cache, and is timed from `import sable` to its answer.
Python's bytecode is cached, as it is after an install.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.against_commit import source_of
from benchmarks.timing import emit

_PROGRAM = """
import time
{before}
began = time.process_time()
import sable
net = sable.load({case!r})
{call}
print(time.process_time() - began, float(answer))
"""

CALLS = {
    "solve": "answer = sable.Solver(net, threads=1).solve(*sable.sample_loads(net, 256)).vm.mean()",
    "n1": """
from sable import studies
report = studies.n1(net, threads=1, progress=False, q_limits=False, distributed_slack=None)
vm_min = report.outages["vm_min"]
answer = vm_min[vm_min > 0].mean()
""",
    "backward": """
from sable.layer import PowerFlow
pd = torch.tensor(sable.sample_loads(net, 128)[0], requires_grad=True)
PowerFlow(net, threads=1)(pd=pd).vm.sum().backward()
answer = pd.grad.mean()
""",
}

_IMPORTS = "import numba, sable.layer, sable.studies; numba.njit(lambda: 0)()"


def first_call(tree: Path, name: str, case: str, bytecode: str) -> tuple[float, float]:
    """The processor's seconds, and a number that sums up the answer."""
    before = "import torch" if name == "backward" else ""
    program = _PROGRAM.format(before=before, case=case, call=CALLS[name])
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(tree), "SABLE_CACHE_DIR": cache}
        environment |= {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
        for code in (_IMPORTS, program):
            command = [sys.executable, "-W", "ignore", "-c", code]
            printed = subprocess.check_output(command, cwd=cache, env=environment, text=True)
    seconds, answer = map(float, printed.split())
    return seconds, answer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=list(CALLS))
    parser.add_argument("--case", default="case1354pegase")
    parser.add_argument("--out", help="write the JSON here")
    arguments, figures = parser.parse_args(), {}
    with source_of() as release, tempfile.TemporaryDirectory() as bytecode:
        for name in arguments.calls:
            (now, ours), (then, theirs) = (
                first_call(tree, name, arguments.case, bytecode) for tree in (Path.cwd(), release)
            )
            if not np.isclose(ours, theirs, rtol=1e-6, atol=0):
                raise SystemExit(f"the first {name} gives {ours}, and the release's {theirs}")
            figures[name] = {"now": now, "release": then}
    emit(figures, arguments.out)


if __name__ == "__main__":
    main()
