"""The kinds of work that `benchmarks.speed` times. Each checks its answers first."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import sable
from benchmarks import peers
from benchmarks.peers import PeerCase, check_agreement, voltages
from benchmarks.regulation import (
    RISE,
    SHUNT_RANGE,
    TAP_RANGE,
    with_continuous_shunts,
    with_continuous_taps,
    with_meshed_set_points,
    with_remote_set_points,
)
from benchmarks.timing import Pair, Timing, paired
from sable import studies
from sable.arrays import Complexes, Floats, Ints
from sable.backends.cpu.threads import share
from sable.grid.connectivity import bridges
from sable.solver import solve_quietly

BATCH, DAY = 256, 288
PLAIN = "case_ACTIVSg2000"

_OUTAGES_TIMES_BUSES = 3_000_000

# The two cores' speeds drift apart within seconds, so their comparisons take more rounds.
_MORE_ROUNDS_FOR_THREADS = 4

_case = functools.cache(PeerCase)


def _loads(net: sable.Network, size: int = BATCH) -> dict[str, Floats]:
    return dict(zip(("pd", "qd"), sable.sample_loads(net, size, seed=0), strict=True))


def _solving(
    net: sable.Network, given: dict[str, Any], threads: int = 1, **options: Any
) -> Callable[..., sable.Result]:
    """A call that solves every one of these scenarios."""
    call = partial(sable.Solver(net, threads=threads, **options).solve, **given)
    call().raise_for_status()
    return call


def _base(net: sable.Network) -> Complexes:
    return voltages(sable.Solver(net).solve())[0]


def _few(net: sable.Network) -> int:
    """The peers solve one scenario after another, so a part of the batch serves for them."""
    return int(np.clip(300_000 // net.n_bus, 16, BATCH))


def _beside(ours: Callable[[], sable.Result], theirs: Callable[[], Complexes], rounds: int) -> Pair:
    found, answers = ours(), theirs()
    check_agreement(voltages(found), answers, "the peer")
    return paired((ours, len(found)), (theirs, len(answers)), rounds)


def _sweep(name: str, rounds: int, size: int, start: str, limited: bool = False) -> Pair:
    case = _case(name)
    given, is_flat = _loads(case.net, size), start == "flat"
    ours = _solving(case.net, given | {"start": start}, q_limits=limited and "reversible")
    pd, qd = (load[: _few(case.net)] for load in given.values())
    first = case.flat_start() if is_flat else _base(case.net)
    return _beside(ours, peers.lightsim_sweep(case, pd, qd, first, not is_flat, limited), rounds)


def default_start(name: str, rounds: int) -> Pair:
    return _sweep(name, rounds, BATCH, "auto")


def flat_start(name: str, rounds: int) -> Pair:
    return _sweep(name, rounds, BATCH, "flat")


def one_scenario(name: str, rounds: int) -> Pair:
    return _sweep(name, rounds, 1, "flat")


def reactive_limits(name: str, rounds: int) -> Pair:
    return _sweep(name, rounds, BATCH, "auto", limited=True)


def beside_pandapower(name: str, rounds: int) -> Pair:
    case = _case(name)
    given = _loads(case.net)
    theirs = peers.pandapower_sweep(case, given["pd"][:2], given["qd"][:2])
    return _beside(_solving(case.net, given | {"start": "flat"}), theirs, min(rounds, 3))


def day_of(net: sable.Network, noise: float) -> dict[str, Floats]:
    """A day in steps of five minutes, with loads and generation between 0.7 and 1 of the case's.

    At each step, each load strays from that profile with this standard deviation.
    """
    level = 0.85 + 0.15 * np.cos(np.linspace(0, 2 * np.pi, DAY, endpoint=False))[:, None]
    own = level * np.random.default_rng(0).normal(1, noise, (DAY, net.n_bus))
    return {"pd": own * net.pd, "qd": own * net.qd, "pg": level * net.pg}


def daily_curve(name: str, rounds: int, noise: float = 0.0) -> Pair:
    """On large grids the peer takes the first quarter, whose steps are as long as the others'."""
    case = _case(name)
    net, day = case.net, day_of(case.net, noise)
    few = (values[: DAY if net.n_bus < 5000 else DAY // 4] for values in day.values())
    ours = _solving(net, day | {"chronological": True})
    return _beside(ours, peers.lightsim_series(case, *few, _base(net)), rounds)


def noisy_day(name: str, rounds: int) -> Pair:
    return daily_curve(name, rounds, noise=0.01)


def _meshed_branches(net: sable.Network) -> Ints:
    """Branch outages that island nothing: all, or on a large grid evenly spaced ones.

    The peer has a transformer's charging as shunts, which an outage would leave, so those stay in.
    """
    charged = ((net.tap != 1) | (net.shift != 0)) & (net.b != 0)
    rows = np.flatnonzero(net.branches.on & ~bridges(net) & ~charged)
    return rows[:: 1 + len(rows) * net.n_bus // _OUTAGES_TIMES_BUSES]


def outages(name: str, rounds: int) -> Pair:
    case = _case(name)
    rows = _meshed_branches(case.net)
    theirs, solved, answers = peers.lightsim_contingencies(case, rows, _base(case.net))
    ours = partial(solve_quietly, sable.Solver(case.net, threads=1), outage=rows)
    check_agreement(voltages(ours())[solved], answers[solved], "lightsim2grid")
    return paired((ours, len(rows)), (theirs, len(rows)), min(rounds, 3))


def layer(name: str, rounds: int) -> Pair:
    from benchmarks.layer import BATCH, checked_steps  # The others need not wait for torch.

    few = _few(_case(name).net) // 2
    ours, theirs = checked_steps(_case(name), few)
    return paired((ours, BATCH), (theirs, few), min(rounds, 3))


def optimum(name: str, rounds: int) -> Pair:
    from benchmarks.optimum import speed

    found = speed(name, peer_scenarios=4, rounds=min(rounds, 3))
    ours, theirs = found["sable_ms"] / 1e3, found["ipopt_ms"] / 1e3
    return Pair(Timing(ours, ours, ours * (1 + found["spread"])), Timing(theirs, theirs, theirs))


def _large_batch(name: str, start: str, *threads: int) -> tuple[list[Callable[..., Any]], int]:
    """A call for each number of threads, and the number of scenarios."""
    net = sable.load(name)
    size = 8 * min(BATCH, max(32, _few(net)))
    given = _loads(net, size) | {"start": start}
    return [_solving(net, given, count) for count in threads], size


def _threads(name: str, rounds: int, start: str) -> Pair:
    (two, one), size = _large_batch(name, start, 2, 1)
    if not np.array_equal(two().vm, one().vm):
        raise SystemExit("the number of threads changes the voltages")
    return paired((two, size), (one, size), _MORE_ROUNDS_FOR_THREADS * rounds)


def two_threads(name: str, rounds: int) -> Pair:
    return _threads(name, rounds, "auto")


def two_threads_flat(name: str, rounds: int) -> Pair:
    return _threads(name, rounds, "flat")


def side_by_side(name: str, rounds: int) -> Pair:
    """What the machine allows: two solvers that share nothing, each with a thread of its own."""
    calls, size = _large_batch(name, "auto", 1, 1)
    both = partial(share, lambda drawn: [len(call()) for call in drawn], calls, 2)
    return paired((both, 2 * size), (calls[0], size), _MORE_ROUNDS_FOR_THREADS * rounds)


def _plain_solves() -> tuple[Callable[[], sable.Result], int]:
    net = sable.load(PLAIN)
    return _solving(net, _loads(net)), BATCH


def real_scenarios(name: str, rounds: int) -> Pair:
    """It is checked against a start with no plant limited, which takes another path."""
    net = sable.load(name)
    ours = _solving(net, _loads(net), q_limits="reversible")
    check_agreement(voltages(ours()), voltages(ours(start="case")), "another start")
    return paired((ours, BATCH), _plain_solves(), rounds)


def real_outages(name: str, rounds: int) -> Pair:
    """The whole study of every branch and generator, checked as `real_scenarios` is."""
    ours = partial(studies.n1, sable.load(name), threads=1, progress=False)
    found, other = ours(), ours(start="case")
    for field in ("status", "vm_min", "vm_max", "loading_max"):
        pair = (report.outages[field] for report in (found, other))
        np.testing.assert_allclose(*pair, rtol=0, atol=1e-6)
    return paired((ours, len(found.outages)), _plain_solves(), min(rounds, 3))


def study(name: str, rounds: int) -> Pair:
    """It also draws the loads, computes the loadings and gathers the summary."""
    net, size = sable.load(name), 32 * BATCH
    ours = partial(studies.solve, net, studies.Samples(size), threads=1, progress=False)
    if ours().failed:
        raise SystemExit("some scenarios of the study have failed")
    return paired((ours, size), (_solving(net, _loads(net)), BATCH), rounds)


def own_branches(name: str, rounds: int) -> Pair:
    net = sable.load(name)
    given = _loads(net)
    r, x = np.random.default_rng(1).uniform(0.9, 1.1, (2, BATCH, net.n_branch))
    ours = _solving(net, given | {"r": r * net.r, "x": x * net.x})
    rebuilt = sable.Solver(net.edited(r=r[0] * net.r, x=x[0] * net.x))
    first = rebuilt.solve(given["pd"][0], given["qd"][0])
    check_agreement(voltages(ours()), voltages(first), "the rebuilt grid")
    return paired((ours, BATCH), (_solving(net, given), BATCH), rounds)


def remote_regulation(name: str, rounds: int) -> Pair:
    return _regulated(with_remote_set_points, name, rounds)


def meshed_regulation(name: str, rounds: int) -> Pair:
    return _regulated(with_meshed_set_points, name, rounds)


def _regulated(edit: Callable[[sable.Network], sable.Network], name: str, rounds: int) -> Pair:
    local = sable.load(name)
    net = edit(local)
    ours, holding = _solving(net, _loads(net)), net.gens.on & net.gens.regulates
    if not abs(ours().vm[:, net.gens.held_bus] - net.vg)[:, holding].max() < 1e-8:
        raise SystemExit("a regulated bus is not at its set point")
    return paired((ours, BATCH), (_solving(local, _loads(local)), BATCH), rounds)


def _with_shunts(net: sable.Network, count: int, size: int) -> Callable[[], sable.Result]:
    controlled = with_continuous_shunts(net, count)
    call = _solving(controlled, _loads(net, size), controls=True)
    found = call()
    is_steering = (found.bs != net.bs) & (abs(found.bs) < SHUNT_RANGE - 1e-6)
    if not abs(found.vm - abs(_base(net)) - RISE)[is_steering].max() < 1e-6:
        raise SystemExit("a shunt within its range does not hold its voltage")
    return call


def _with_taps(net: sable.Network, count: int, size: int) -> Callable[[], sable.Result]:
    controlled = with_continuous_taps(net, count)
    call = _solving(controlled, _loads(net, size), controls=True)
    found, taps = call(), controlled.tap_changers
    tap, rise = found.tap[:, taps.branch], (found.vm - abs(_base(net)))[:, taps.regulated_bus]
    is_steering = (tap != net.tap[taps.branch]) & (tap > TAP_RANGE[0] + 1e-6)
    if not abs(rise - RISE)[is_steering & (tap < TAP_RANGE[1] - 1e-6)].max() < 1e-6:
        raise SystemExit("a tap changer within its range does not hold its voltage")
    return call


def continuous_taps(name: str, rounds: int) -> Pair:
    net, size = sable.load(name), 8
    many, few = (_with_taps(net, count, size) for count in (400, 50))
    return paired((many, size), (few, size), rounds)


def continuous_shunts(name: str, rounds: int) -> Pair:
    net, size = sable.load(name), 8
    many, few = (_with_shunts(net, count, size) for count in (800, 100))
    return paired((many, size), (few, size), rounds)
