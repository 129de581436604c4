"""Loading margins beside lightsim2grid's continuation, on one thread."""

from functools import partial
from typing import Any

import numpy as np

import sable
from benchmarks.peers import MAX_ITER, TOLERANCE, PeerCase, configure_lightsim, voltages
from benchmarks.timing import Pair, interleaved, paired

BATCH, PEER_SCENARIOS, ACCURACY = 64, 1, 1e-4

# The peer's own defaults, then adaptive steps that are ever longer. Its fastest right one counts.
PEER_SETTINGS: list[dict[str, Any]] = [
    {},
    *({"adapt_step": True, "adapt_step_tol": tol} for tol in (1e-3, 1e-2, 1e-1)),
]


def peer_margin(case: PeerCase, pd: np.ndarray, qd: np.ndarray, start: np.ndarray) -> Any:
    """A call that traces one scenario with given settings."""
    from lightsim2grid.continuationPowerflow import ContinuationPowerFlow

    grid = case.lightsim_grid()
    loads = [load.bus_id for load in grid.get_loads()]
    for load, (p, q) in enumerate(np.vstack(case.loads_mw(pd[None], qd[None], loads)).T):
        grid.change_p_load(load, p)
        grid.change_q_load(load, q)
    tol = TOLERANCE * case.net.base_mva
    grid.ac_pf(start.copy(), MAX_ITER, tol)
    tracer = ContinuationPowerFlow(grid)
    configure_lightsim(tracer.cpp)
    return lambda **settings: tracer.run(
        loading_factor=2, v_init=start, tol=tol, **settings
    ).lam.max()


def loading_margins(name: str, rounds: int) -> Pair:
    case = PeerCase(name)
    solver = sable.Solver(case.net, threads=1)
    pd, qd = sable.sample_loads(case.net, BATCH, seed=0)
    ours, start = solver.margin(pd=pd, qd=qd).value, voltages(solver.solve())[0]
    peers = [peer_margin(case, pd[k], qd[k], start) for k in range(PEER_SCENARIOS)]

    def traced(settings: dict[str, Any]) -> list[float]:
        return [peer(**settings) for peer in peers]

    errors = [abs(traced(settings) - ours[:PEER_SCENARIOS]).max() for settings in PEER_SETTINGS]
    calls = {
        k: partial(traced, PEER_SETTINGS[k]) for k in np.flatnonzero(np.less(errors, ACCURACY))
    }
    if not calls:
        raise SystemExit(f"Sable's and lightsim2grid's margins differ by {min(errors):.1e}")
    trial = interleaved(calls, rounds=1, warm_up=False)
    fastest = calls[min(trial, key=trial.__getitem__)]
    mine = partial(solver.margin, pd=pd, qd=qd)
    return paired((mine, BATCH), (fastest, PEER_SCENARIOS), min(rounds, 3))
