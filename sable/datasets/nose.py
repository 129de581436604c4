"""Move samples along their own loading direction until little margin is left."""

import numpy as np

from sable.arrays import Bools, Floats
from sable.margin import find_margin
from sable.solving.engine import Engine
from sable.solving.inputs import Inputs

_SCALED = ("pd", "qd", "pg")
# A margin's last digits may differ between batches and processors. A sample's inputs must not.
_MARGIN_DIGITS = 5
# Even at the least margin, the voltages below the nose differ by far more.
_SAME_VOLTAGE = 1e-5


def near_nose(engine: Engine, inputs: Inputs, wanted: Floats) -> tuple[Inputs, Floats]:
    """The scaled inputs and their margins, which are NaN where no nose is found."""
    inputs, margins = _moved(engine, inputs, wanted)
    options = engine.options
    if options.q_limits is True or options.controls or options.p_limits:
        # These settle anew in the scaled sample, which moves its nose.
        inputs = _moved(engine, inputs, wanted)[0]
        margins = find_margin(engine, inputs).value
    return inputs, np.where(np.isfinite(margins), margins, np.nan)


def is_operating_state(engine: Engine, inputs: Inputs, vm: Floats) -> Bools:
    """Whether these voltages are the ones that the grid reaches gradually, from half the load.

    The solver doubts every very low voltage, but near the nose that can be the true one.
    """
    whole_way = np.ones(len(vm))
    reached = find_margin(engine, _scaled(inputs, whole_way / 2), until=whole_way).result.vm
    return np.asarray(np.isclose(vm, reached, 0, _SAME_VOLTAGE, equal_nan=True).all(axis=1))


def _moved(engine: Engine, inputs: Inputs, wanted: Floats) -> tuple[Inputs, Floats]:
    nose = 1 + np.round(find_margin(engine, inputs).value, _MARGIN_DIGITS)
    found = np.isfinite(nose) & (nose > 0)
    return _scaled(inputs, np.where(found, nose / (1 + wanted), 1)), np.where(found, wanted, np.nan)


def _scaled(inputs: Inputs, factors: Floats) -> Inputs:
    return inputs | {name: inputs[name] * factors[:, None] for name in _SCALED}
