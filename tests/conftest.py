"""Without SABLE_TEST_GPU=1, "cuda" means Numba's simulator."""

import gc
import os

ON_GPU = os.environ.get("SABLE_TEST_GPU") == "1"
if not ON_GPU:
    os.environ.setdefault("NUMBA_ENABLE_CUDASIM", "1")  # must precede the import of Numba

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402
from hypothesis.internal.conjecture import providers  # noqa: E402

pytest_plugins = ["tests.first_attempt", "tests.optional"]

# Hypothesis also draws the literals of whichever modules are imported, so that even seeded
# examples would depend on which tests ran before.
providers._get_local_constants = lambda: providers._local_constants

settings.register_profile(
    "sable",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("sable")


def pytest_sessionstart():
    # Importing and compiling make millions of objects, and a full collection visits them all.
    gc.set_threshold(50_000, 20, 20)


def pytest_collection_finish():
    gc.freeze()


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("gpu") and not ON_GPU:
            item.add_marker(pytest.mark.skip(reason="needs a CUDA device; set SABLE_TEST_GPU=1"))


@pytest.fixture(params=["cpu", "cuda"], scope="session")
def device(request):
    return request.param


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process, giving its exit code, output and errors."""
    from sable.cli import main

    def run(line):
        code = main(line.split())
        return code, *capsys.readouterr()

    return run
