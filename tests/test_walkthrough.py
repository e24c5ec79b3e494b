"""docs/walkthrough.md cites code that exists, and its shapes and equations are those of a real round."""

import importlib
import io
import re
from contextlib import redirect_stdout
from operator import attrgetter
from types import SimpleNamespace

import numpy as np
import pytest

import testbed
from testbed.core.capture import Packed
from testbed.runtime.orders import program_of
from tests.support import ROOT

PAGE = (ROOT / "docs/walkthrough.md").read_text()
(EXAMPLE,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
# The rows of the stages' tables: a file, and the names that it defines.
CITED = [
    (path, name)
    for path, names in re.findall(r"(?m)^\| `(\S+\.py)` \|([^|]*)\|", PAGE)
    for name in re.findall(r"`(.*?)`", names)
]


@pytest.fixture(scope="module")
def traced():
    """The variables of the page's example, and what it printed."""
    names = {}
    with redirect_stdout(io.StringIO()) as printed:
        exec(EXAMPLE, names)
    return SimpleNamespace(**names, printed=printed.getvalue().splitlines())


def test_every_cited_file_exists():
    paths = re.findall(r"`(\S+\.py)`", PAGE)
    assert len(paths) > 30
    assert [path for path in paths if not (ROOT / path).is_file()] == []


def test_every_cited_name_is_defined_in_the_file_beside_it():
    assert len(CITED) > 25
    for path, name in CITED:
        module = path.removeprefix("drivers/").removesuffix(".py").replace("/", ".")
        assert attrgetter(name)(importlib.import_module(module)).__module__ == module, (path, name)


def test_every_class_in_the_prose_is_in_a_table():
    assert set(re.findall(r"`([A-Z]\w+)`", PAGE)) <= {name.partition(".")[0] for _, name in CITED}


def test_the_example_prints_what_its_comments_say(traced):
    assert traced.printed == re.findall(r"(?m)^print.*  # (.*)", EXAMPLE)


def test_the_axes_have_the_sizes_of_a_real_round(traced):
    sizes = {axis: int(size) for axis, size in re.findall(r"(?m)^\| `(\w+)` \| (\d+) \|", PAGE)}
    shapes = {
        "burst_sample": program_of(traced.config.schedule)[1][0].shape,
        "radio": (len(traced.round_.captures),),
        "channel, sample": Packed.of(traced.round_.captures[0]).words.shape,
        "direction, link, node": traced.sums.energy.shape,
        "link, node": traced.sums.cross.shape,
        "link": traced.received.graph.first.shape,
        "antenna, node": traced.calibration.coefficient[:, traced.received.grid.nodes].shape,
        "antenna, subcarrier": traced.calibration.std.shape,
        "subcarrier": traced.calibration.frequency_hz.shape,
        "antenna, user, subcarrier": traced.weights.shape,
    }
    assert {axes: tuple(map(sizes.get, axes.split(", "))) for axes in re.findall(r"`\[(.*?)\]`", PAGE)} == shapes


def test_the_pilot_is_periodic_and_has_the_stated_cyclic_shifts(traced):
    waveforms = np.array(program_of(traced.config.schedule)[1][:4])
    assert np.allclose(waveforms[:, 1024:], waveforms[:, :-1024], atol=1e-6)
    comb = np.fft.fft(waveforms[:, 72 : 72 + 1024])[:, traced.config.schedule.numerology.bins[::2]]
    assert np.allclose(comb / comb[0], np.exp(2j * np.pi * np.outer(range(4), range(306)) / 4), atol=1e-4)


def test_the_sums_and_the_residual_follow_the_stated_equations(traced):
    links, calibration = traced.received.observed, traced.calibration
    y, w = links.channel[:, 0], 1 / links.noise_var[:, 0].sum(axis=0)
    assert np.allclose(traced.sums.energy, w * np.abs(y) ** 2, rtol=1e-4)
    assert np.allclose(traced.sums.cross, w * y[0].conj() * y[1], rtol=1e-4)

    f = calibration.coefficient[:, traced.received.grid.nodes][[links.graph.first, links.graph.second]]
    g, q = f * y, 1 / np.sum(np.abs(f) ** 2 * links.noise_var[:, 0], axis=0)
    residual = 2 * np.sum(q * np.abs(g[0] - g[1]) ** 2, axis=1) / np.sum(q * np.abs(g) ** 2, axis=(0, 2))
    assert 10 * np.log10(residual.mean()) == pytest.approx(calibration.residual_db, abs=0.001)


def test_the_weights_follow_the_stated_equations_and_null_the_true_downlink(traced):
    d = (traced.uplink * traced.calibration.coefficient[:, None]).T
    weights = np.linalg.pinv(d)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    assert np.allclose(traced.weights, weights.transpose(1, 2, 0), atol=1e-5)

    heard = np.mean(np.abs(testbed.SimulatedArray(rounds=1).downlink.T @ weights) ** 2, axis=0)
    assert heard.sum() - heard.trace() < 1e-3 * heard.trace()
