"""Arrays cross between host and device together, and arrive as they left."""

import numpy as np
import pytest

import sable
from sable.arrays import device_of, shared_beside
from sable.scenarios.sampling import varied
from sable.solving.rows import fetched, placed
from tests.cuda.traffic import traffic_of


def test_a_bundle_of_any_types_crosses_in_one_copy_each_way(stand_in):
    rng, like, moved = np.random.default_rng(0), stand_in.ones(1), []
    bundle = {
        "mask": rng.random(5) < 0.5,
        "pair": (rng.random((3, 2)).T, np.arange(3, dtype=np.int8)),
        "empty": np.empty((1, 0), np.int64),
        "number": np.array(np.nan),
    }
    assert traffic_of(lambda: moved.append(placed(like, bundle))).waits == 1
    assert (moved[0]["pair"][0].data.ptr - moved[0]["mask"].data.ptr) % 16 == 0
    assert traffic_of(lambda: moved.append(fetched(moved[0]))).waits == 1
    np.testing.assert_equal(moved[1], bundle)
    assert moved[1]["pair"][1].dtype == np.int8


@pytest.mark.parametrize("kinds", [1, 2, 5, 256])
def test_a_table_crosses_as_its_differences_if_it_has_few_kinds_of_rows(stand_in, kinds):
    rng, moved = np.random.default_rng(kinds), []
    table = rng.random((kinds, 100, 2))[rng.integers(kinds, size=256)]
    table[rng.random(table.shape) < 0.005] = np.nan
    traffic = traffic_of(lambda: moved.append(placed(stand_in.ones(1), table)))
    np.testing.assert_array_equal(moved[0].get(), table)
    assert traffic.waits == 1
    assert traffic.bytes <= table.nbytes / (20 if kinds <= 2 else 1)


def test_an_upload_is_shared_within_a_call_and_no_longer(stand_in):
    like, rows = stand_in.ones(1), np.array([4, 2])

    def call():
        with device_of(like):
            assert shared_beside(like, rows) is shared_beside(like, rows.copy())
            assert shared_beside(like, np.arange(3, 6)).memory.tolist() == [3, 4, 5]

    assert [traffic_of(call).waits for _ in range(2)] == [1, 1]


@pytest.mark.parametrize(("seed", "first"), [(0, 0), (2**64 - 1, 2**62)])
def test_the_device_draws_the_same_samples_to_the_last_bit(cupy, seed, first):
    net = sable.load("demo")
    expected = sable.sample_loads(net, 50, 0.3, seed, first=first)
    for stream, load in enumerate((net.pd, net.qd)):
        drawn = varied(cupy.asarray(load), 0.3, seed, range(first, first + 50), stream)
        np.testing.assert_array_equal(drawn.get(), expected[stream])
