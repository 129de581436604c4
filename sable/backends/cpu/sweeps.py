"""Find the inputs of the ports of `switched.py`, by Gauss-Seidel sweeps over their table.

Each port has *room* for its reactive power, within which it holds its voltage. It has none if it
must stay at a limit, and all if it must hold. With the room that its limits leave it, a plant goes
to a limit or leaves one just as the linearised equations want. So the same sweeps that solve for a
step also foresee which plants will be limited after it.

A port's effect fades quickly with distance, so the table keeps only the ports nearby. A sweep then
costs about the same, however many plants differ from those of the shared start.
"""

import math
from typing import Any

import numpy as np

from sable.backends.cpu.lanes import Lanes, any_lane, join, larger, split, where
from sable.backends.cpu.tiles import as_in
from sable.backends.cpu.workspace import Effects, SharedStart, Workspace
from sable.jit import as_argument, inlined, subroutine

# The table leaves out effects below this share of a port's own, and the sweeps leave out moves
# below this share of the largest. Both errors are below that of stepping with old factors.
_LEAST_EFFECT = 0.002
_LEAST_MOVE = 0.001

# Ports with little impedance between them magnify those errors. So their shares are smaller, by up
# to this factor.
_MOST_MAGNIFIED = 10

# Each sweep over all ports is followed by short ones, over those that have moved. A few usually do,
# but ports with little impedance between them may take a hundred or more.
_MOST_WHOLE_SWEEPS = 12
_MOST_SHORT_SWEEPS = 50

# The sweeps have failed if they end with moves above this share of the largest.
_FAR_FROM_SETTLED = 0.1

# A damped move may grow by this factor at a time.
_MOST_EASING = 1.5


def nearby_effects(table: Any) -> Effects:
    """Keep what matters of the whole table, which has a row for each input and is overwritten."""
    own = table.diagonal().copy()
    scale = np.sqrt(np.where(abs(own) > 0, abs(own), 1))
    table /= scale
    table /= scale[:, None]
    np.fill_diagonal(table, 0)
    # What is left of a port's own effect when its closest neighbour works against it.
    coupling = np.maximum(table.max(axis=0), -table.min(axis=0))
    left = np.maximum(1 - coupling**2, 1 / _MOST_MAGNIFIED)
    np.fill_diagonal(table, 1)
    least = _LEAST_EFFECT * left
    kept = [np.flatnonzero(abs(row) > least) for row in table]
    counts, port = [len(each) for each in kept], np.concatenate(kept)
    return Effects(
        start=as_argument(np.cumsum([0, *counts]), np.uint32),
        port=as_argument(port, np.uint32),
        amount=as_argument(table[np.arange(len(own)).repeat(counts), port], np.float32),
        scale=as_argument(scale),
        least_move=as_argument(_LEAST_MOVE * left, np.float32),
        is_inverted=as_argument(~(own > 0), bool),
    )


@inlined
def give_room(
    work: Workspace, shared: SharedStart, port: int, low: Lanes, high: Lanes, excess: Lanes
) -> None:
    """Let a port's reactive power gain between `low` and `high`, to undo this `excess` of Vm."""
    scale = shared.effects.scale[port]
    per_q, per_vm = (1 / scale, scale) if shared.holds[port] else (scale, 1 / scale)
    work.ports.room[port] = join((low * per_q, high * per_q, excess * per_vm))
    work.ports.awake[work.ports.n_awake[0]] = port
    work.ports.n_awake[0] += 1


@inlined
def side_reached(work: Workspace, shared: SharedStart, port: int) -> Lanes:
    """1 or -1 where a port's voltage asks for more or less than its room allows, otherwise 0."""
    low, high, excess = split(work.ports.room[port])
    total = work.ports.reading[port] + work.ports.input[port]
    wanted, one = (total if shared.holds[port] else -total) - excess, as_in(work.step, 1)
    return one * (wanted > high) - one * (wanted < low)


@subroutine
def settle(work: Workspace, shared: SharedStart) -> Lanes:
    """Move the inputs until a whole sweep moves none. Return the lanes in which that fails.

    It fails where more reactive power seems to lower a voltage. There, which plants end at their
    limits may depend on the start.
    """
    state, zero = work.ports, as_in(work.step, 0)
    awake = state.awake[: state.n_awake[0]]
    for port in awake:
        state.input[port], state.last_move[port] = 0, join((zero + math.inf, zero + 1))
    largest = latest = zero
    inverted = as_in(work.moving, False)
    for _ in range(_MOST_WHOLE_SWEEPS):
        count, latest = 0, zero
        for port in awake:
            size = _move_input(work, shared, port, work.moving[0], largest)
            largest, latest = larger(largest, size), larger(latest, size)
            if any_lane(_has_moved(work, port)):
                state.moved[count] = port
                count += 1
                if shared.effects.is_inverted[port]:
                    inverted = inverted | _has_moved(work, port)
        state.n_moved[0] = count
        if not any_lane(latest > 0):
            break
        for _ in range(_MOST_SHORT_SWEEPS):
            again = zero
            for port in state.moved[:count]:
                size = _move_input(work, shared, port, _has_moved(work, port), largest)
                largest, again = larger(largest, size), larger(again, size)
            if not any_lane(again > 0):
                break
    return inverted | (latest > _FAR_FROM_SETTLED * largest)


@inlined
def _has_moved(work: Workspace, port: int) -> Lanes:
    return split(work.ports.last_move[port])[0] < math.inf


@inlined
def _move_input(
    work: Workspace, shared: SharedStart, port: int, lanes: Lanes, largest: Lanes
) -> Lanes:
    """Put a port's voltage right as far as its room allows, and return the size of that move.

    A port that the start holds and one that it limits may drive each other ever further to and
    fro. So the moves of the first kind are damped, by Aitken's factor.
    """
    state, effects = work.ports, shared.effects
    low, high, excess = split(state.room[port])
    given, reading = state.input[port], state.reading[port]
    if shared.holds[port]:
        whole = _clip(excess - given, reading - high, reading - low)
    else:
        whole = _clip(reading + excess, -high - given, -low - given)
    lanes = lanes & (abs(whole) > largest * effects.least_move[port])
    if not any_lane(lanes):
        return as_in(work.step, 0)
    move, (last, damping) = whole, split(state.last_move[port])
    if shared.holds[port]:
        damping = damping / larger(1 - whole / last, as_in(work.step, 1 / _MOST_EASING))
        damping = where(damping < 1, damping, 1)
        move = _clip(excess - given, damping * (reading - high), damping * (reading - low))
    state.last_move[port] = where(lanes, join((whole, damping)), state.last_move[port])
    move = where(lanes, move, 0)
    state.input[port] += move
    for entry in range(effects.start[port], effects.start[port + 1]):
        state.reading[effects.port[entry]] -= move * effects.amount[entry]
    return where(lanes, abs(whole), 0)


@inlined
def _clip(value: Lanes, least: Lanes, most: Lanes) -> Lanes:
    value = larger(value, least)
    return where(value > most, most, value)
