import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_array_equal

import sable

NET = sable.load("case118")
LOADED = (NET.pd != 0) & (NET.qd != 0)


def test_scenario_k_depends_only_on_the_seed_and_k():
    pd, qd = sable.sample_loads(NET, 50, seed=7)
    assert_array_equal(sable.sample_loads(NET, 10, seed=7, first=33), (pd[33:43], qd[33:43]))
    assert not np.isin(sable.sample_loads(NET, 50, seed=8)[0][:, LOADED], pd).any()


def test_factors_are_uniform_and_independent():
    pd, qd = sable.sample_loads(NET, 4000, spread=0.2)
    factors = np.hstack([pd[:, LOADED] / NET.pd[LOADED], qd[:, LOADED] / NET.qd[LOADED]])
    assert abs(factors - 1).max() <= 0.2
    assert scipy.stats.kstest(factors.ravel(), scipy.stats.uniform(0.8, 0.4).cdf).pvalue > 0.01
    with_next = np.corrcoef(np.hstack([factors[1:], factors[:-1]]).T)
    assert abs(with_next - np.eye(len(with_next))).max() < 0.09


def test_the_sequence_is_splitmix64_and_so_never_changes():
    def draw(key, counter):
        z = (key + (counter + 1) * 0x9E3779B97F4A7C15) % 2**64
        for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            z = (z ^ z >> shift) * multiplier % 2**64
        return z ^ z >> 31

    assert draw(0, 0) == 0xE220A8397B1DCDAF  # the generator's published first output
    bits = draw(draw(draw(draw(5, 0), 1), 3), 2)
    wanted = NET.qd[2] * (1 + 0.1 * ((bits >> 11) / 2**52 - 1))
    assert sable.sample_loads(NET, 4, seed=5)[1][3, 2] == wanted


@pytest.mark.parametrize("wrong", [{"n": -1}, {"n": 1.5}, {"spread": -0.1}, {"seed": -1}])
def test_wrong_arguments_are_named(wrong):
    with pytest.raises(sable.InputError, match=f"^{next(iter(wrong))} must"):
        sable.sample_loads(NET, **{"n": 1} | wrong)


def test_a_load_range_gives_all_of_a_scenarios_loads_one_factor():
    net = sable.load("demo")
    plain = np.hstack(sable.sample_loads(net, 500, seed=3))
    scaled = np.hstack(sable.sample_loads(net, 500, seed=3, load_range=(0.5, 0.8)))
    factor = scaled.sum(axis=1) / plain.sum(axis=1)
    np.testing.assert_allclose(scaled, factor[:, None] * plain)
    np.testing.assert_allclose(np.quantile(factor, [0, 0.5, 1]), [0.5, 0.65, 0.8], atol=0.02)
    with pytest.raises(sable.InputError, match="load_range must give its lowest value first"):
        sable.sample_loads(net, 1, load_range=(1.1, 0.9))
