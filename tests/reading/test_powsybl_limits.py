"""IIDM's limits of every kind count, at their own end and for their own duration."""

import itertools

import numpy as np
import pandas as pd
import pypowsybl as pp
import pytest

import sable
from sable import studies
from tests.grids import UNLIMITED
from tests.reading.openloadflow import run

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:rating A is used")
MEASURES = {
    "CURRENT": lambda row, end: row[f"i{end}"],
    "ACTIVE_POWER": lambda row, end: abs(row[f"p{end}"]),
    "APPARENT_POWER": lambda row, end: np.hypot(row[f"p{end}"], row[f"q{end}"]),
}


@pytest.fixture(scope="module")
def limited():
    """IEEE 14 with random limits, and each limit with the flow that OpenLoadFlow finds for it."""
    network, rng, limits = pp.network.create_ieee14(), np.random.default_rng(0), []
    run(network, sable.load(network))
    for name, row in network.get_branches().iterrows():
        for (end, side), kind in itertools.product([(1, "ONE"), (2, "TWO")], MEASURES):
            flow = MEASURES[kind](row, end)
            value = (1 + flow) * rng.uniform(0.8, 1.6)
            for duration in [-1, 1200, 60][: rng.integers(4) * (rng.random() < 0.6)]:
                limits.append((name, side, f"{duration} s", kind, value, duration, flow))
                value *= rng.uniform(1.05, 1.5)
    columns = ["element_id", "side", "name", "type", "value", "acceptable_duration", "flow"]
    limits = pd.DataFrame(limits, columns=columns)
    network.create_operational_limits(limits.drop(columns="flow").set_index("element_id"))
    return sable.load(network), limits


@pytest.mark.parametrize(
    ("rating", "durations"), [("A", [-1]), ("B", [-1, 1200]), ("C", [-1, 1200, 60])]
)
def test_loading_is_that_of_the_nearest_limit(limited, rating, durations):
    net, limits = limited
    usable = limits[limits["acceptable_duration"].isin(durations)]
    chosen = usable.groupby(["element_id", "side", "type"]).last()
    expected = (chosen["flow"] / chosen["value"]).groupby("element_id").max()
    found = studies.solve(net, rating=rating, **UNLIMITED).loading.max
    assert found == pytest.approx(expected.reindex(net.branches.text_id).fillna(0), abs=1e-6)
