import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import testbed
from testbed.beams import qam
from testbed.beams.link_metrics import Streams, received
from testbed.beams.precoders import PRECODERS
from tests.support import gaussian

CLUSTER = list("aaabbbcc")


def unit(weights):
    return weights / np.linalg.norm(weights, axis=0)


def test_each_is_its_textbook_formula():
    downlink = gaussian(np.random.default_rng(0), 8, 3, 1)
    h, ridge = downlink[:, :, 0].T, 3 * np.mean(abs(downlink) ** 2) / 10

    def rzf(h, ridge):
        return unit(h.conj().T @ np.linalg.inv(h @ h.conj().T + ridge * np.eye(3)))

    local = unit(np.vstack([rzf(h[:, own], ridge) for own in np.split(np.arange(8), [3, 6])]))
    for name, expected in zip(
        PRECODERS, (unit(h.conj().T), rzf(h, 0), *[rzf(h, ridge)] * 2, local, local), strict=True
    ):
        assert_allclose(testbed.precode(downlink, name, snr_db=10, cluster=CLUSTER)[:, :, 0], expected, atol=1e-12)


@given(st.sampled_from(PRECODERS), st.floats(-150, 150), st.sampled_from([0, np.nan]), st.booleans())
def test_any_scale_gives_the_same_weights_and_a_missing_antenna_stays_silent(name, exponent, missing, twins):
    downlink = gaussian(np.random.default_rng(1), 8, 3, 4)
    downlink[5] = missing
    downlink[:, 2] = downlink[:, 1 if twins else 2]
    weights = testbed.precode(downlink * 10**exponent, name, cluster=CLUSTER)
    assert_allclose(weights, testbed.precode(downlink, name, cluster=CLUSTER), atol=1e-9)
    assert_allclose(np.sum(abs(weights) ** 2, axis=0), 1)
    assert not weights[5].any()


@pytest.mark.parametrize(
    ("shape", "keys", "reason"),
    [
        ((2, 3, 1), {}, "cannot null 3 users"),
        ((4, 2), {}, "antenna, user, subcarrier"),
        ((4, 2, 1), {"precoder": "zz"}, "no precoder"),
        ((4, 2, 1), {"precoder": "local-rzf"}, "label for each"),
        ((4, 2, 1), {"snr_db": np.nan}, "one number"),
    ],
)
def test_bad_input(shape, keys, reason):
    with pytest.raises(testbed.InputError, match=reason):
        testbed.precode(np.ones(shape), **keys)


def test_the_figures_of_a_link_whose_leak_and_noise_are_known():
    rng = np.random.default_rng(0)
    streams = Streams.drawn(600, 2, rng)
    assert np.array_equal(qam.bits_of(qam.symbols_of(streams.bits)), streams.bits)
    gain = np.array([[1, 0.1], [0.03, 1]]) * np.exp(2j * np.pi * rng.random((600, 2, 2)))
    wander = np.exp(0.05j * rng.standard_normal((2, 20)))
    result = received((gain @ streams.symbols + 0.1 * gaussian(rng, 600, 2, 20)) * wander, streams)
    disturbance = np.array([0.1**2, 0.03**2]) + 0.01
    assert_allclose([result.signal, result.leak], [[1, 1], [0.1**2, 0.03**2]], rtol=0.1)
    assert_allclose(result.efficiency, np.log2(1 + 1 / disturbance), atol=0.1)
    assert_allclose(result.error, disturbance + 0.01 / 8, rtol=0.1)
    assert result.bits / 200 > result.bit_errors[0] > result.bit_errors[1]
