"""`aml` and `em` reach their own fixed points on a large grid, where plain alternation crawls."""

import numpy as np
import pytest

import testbed
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.estimators.aml import _alternate, aml, em
from testbed.estimators.averaged_argos import averaged_argos
from testbed.estimators.ml import robust_fit
from tests.support import synthetic


def grid(rows, columns, snr_db):
    place = np.indices((rows, columns)).reshape(2, -1).T
    near = np.abs(place[:, None] - place).sum(axis=2) == 1
    h, _ = synthetic(len(place), 16, snr_db=snr_db)
    soundings = testbed.Soundings(np.where(near[:, :, None], h, np.nan), np.arange(16), noise_var=10 ** (-snr_db / 10))
    return LinkSums.from_links(Links.from_soundings(soundings))


def distance(f, other, variance):
    return np.mean(abs(f / other - 1)[1:] ** 2 / variance[1:])


@pytest.mark.parametrize("snr_db", [40, 60, 80])
def test_at_high_snr_both_are_the_maximum_of_the_likelihood(snr_db):
    best = robust_fit(sums := grid(4, 25, snr_db), 0)
    assert distance(_alternate(sums, averaged_argos(sums, 0), 0, 0.0, 0.0), best.f, best.variance) > 0.1
    assert distance(aml(sums, 0), best.f, best.variance) < 0.001
    assert distance(em(sums, 0), best.f, best.variance) < 0.05


@pytest.mark.parametrize("ridges", [(0.0, 0.0), (0.03, 1.0), (0.5, 1.0)])
def test_acceleration_keeps_the_fixed_point(ridges):
    sums = grid(3, 4, 20)
    plain = start = averaged_argos(sums, 0)
    for _ in range(2000):
        plain = _alternate(sums, plain, 0, *ridges)
    found = _alternate(sums, start, 0, *ridges, accelerated=True)
    assert distance(found, plain, robust_fit(sums, 0).variance) < 0.002
