import pytest

torch = pytest.importorskip("torch", reason="needs the learn extra")

import sable  # noqa: E402
from sable.learn import Problem  # noqa: E402


@pytest.fixture(scope="session")
def demo():
    return sable.load("demo")


@pytest.fixture(scope="session")
def problem(demo):
    return Problem(demo)


@pytest.fixture(scope="session")
def loads(demo):
    """A small training set."""
    return tuple(map(torch.from_numpy, sable.sample_loads(demo, 48, seed=1)))
