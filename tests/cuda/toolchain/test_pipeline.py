"""The backend's own tests, through the real numba-cuda and nvmath instead of the simulator."""

import pytest

from tests.cuda.conftest import fetched_floats  # noqa: F401
from tests.cuda.test_backend import *  # noqa: F403
from tests.cuda.test_device_arrays import *  # noqa: F403
from tests.cuda.test_flows import *  # noqa: F403
from tests.cuda.test_traffic import *  # noqa: F403

pytestmark = [
    pytest.mark.usefixtures("stand_in"),
    pytest.mark.filterwarnings("error", "ignore::sable.SableWarning"),
]
