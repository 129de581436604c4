"""One call of Ipopt, and a process that makes such calls for its parent.

It is run by its path and imports nothing of Sable, so that it starts in a fraction of a second.
"""

import os
import pickle
import signal
import sys
from typing import Any


def solve(ipopt: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """CasADi's answer as flat arrays, with `success`, `return_status` and `iter_count`."""
    answer = {name: value.full()[:, 0] for name, value in ipopt(**arguments).items()}
    outcome = ipopt.stats()
    # CasADi catches Ctrl-C inside Ipopt and reports it as this status.
    if outcome["return_status"] in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
        raise KeyboardInterrupt
    return answer | {name: outcome[name] for name in ("success", "return_status", "iter_count")}


def serve() -> None:
    """Read a solver from the parent's pipe, then answer its arguments until the pipe closes."""
    import casadi

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C too, and ends this
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not get among the answers
    try:
        ipopt = casadi.Function.deserialize(pickle.load(sys.stdin.buffer))
        while True:
            pickle.dump(solve(ipopt, pickle.load(sys.stdin.buffer)), answers)
            answers.flush()
    except (EOFError, BrokenPipeError):
        pass


if __name__ == "__main__":
    serve()
