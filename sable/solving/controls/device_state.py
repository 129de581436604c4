"""What taps and shunts remember of each scenario. `devices` changes it."""

from typing import NamedTuple

from sable.arrays import Array, Bools, Ints, namespace
from sable.grid.regulators import SETTINGS
from sable.solving.controls.moves import StepHistory
from sable.solving.inputs import Inputs
from sable.solving.model import Setup

DEVICES = "devices"

READ = (*SETTINGS, "tap_to")
"""The inputs from which the devices tell where they start."""


class DeviceState(NamedTuple):
    """n counts the devices."""

    is_given: Bools
    """(1, len(READ)): which settings the scenarios gave. It is on the host, like the next two."""
    follows: Bools
    """(1, n_setting): the settings that change before any device has left its `start`."""
    rounds: Ints
    """(B,)"""
    start: Array
    """(1|B, n): the positions that the given inputs imply. One row says that all scenarios were
    given the same settings, so that equal positions mean equal grids."""
    present: Array
    """(1|B, n): the copies of the devices that the scenarios keep, or None without busbars."""
    in_service: Array
    """(1|B, n)"""
    origin: Array
    """(B, n): where they began to move."""
    positions: Array
    """(B, n)"""
    idle: Array
    """(B, n): the discrete ones that were found to have no effect."""
    hunting: Array
    """(B, n): a device that wants to move counts as hunting, until a round finds it at rest."""
    holding: Array
    """(B, n): the continuous ones that hold a target."""
    newton_steps: Array
    """(B,): those that the continuous devices have taken since they last rested."""
    stride: Array
    """With the next three, the `StepHistory`."""
    last_way: Array
    reversals: Array
    turn: Array
    absorbed: Array = None
    """For derivatives: `SettingRule.cancelled`."""
    crossed: Array = None
    """For derivatives: `SettingRule.cross_slopes`."""
    moves: Array = None
    """(B, n_setting, n_sliding_link), for derivatives: the settings' changes over the whole range
    of each device in the border; 0 unless it holds a target."""
    pinned: Array = None
    """(B, n_bus), for derivatives: the buses that their own shunts hold."""

    @property
    def history(self) -> StepHistory:
        return StepHistory(self.stride, self.last_way, self.reversals, self.turn)

    @property
    def counted_positions(self) -> Array:
        """A copy that a scenario does not keep changes no setting."""
        if self.present is None:
            return self.positions
        return namespace(self.start).where(self.present, self.positions, self.start)


def given_settings(setup: Setup) -> Inputs:
    return {name: setup.given[name] for name in READ if name in setup.given}
