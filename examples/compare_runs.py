"""Loads a run, plots each radio's phase and Allan deviation, tries an own estimator, and compares with a second run.

Usage: python compare_runs.py FIRST SECOND, two folders that `testbed run` wrote. It needs the extra `xarray`.
"""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import ArrayLike

import testbed

first, second = sys.argv[1:3]
recording = testbed.load_recording(first)
history = recording.history()

_, (phases, stability) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
for radio in history.radio.values[1:]:  # The first is the reference antenna's, against which the others move.
    phases.plot(history.time_s, history.radio_phase_deg.sel(radio=radio), label=radio)
    stability.loglog(history.tau_s, history.allan_deviation.sel(radio=radio), marker=".")
phases.set(xlabel="time (s)", ylabel="phase of the radio's t/r (degrees)")
stability.set(xlabel="averaging time (s)", ylabel="Allan deviation")
phases.legend()
plt.savefig("compare_runs.png")

# The published gain is an average over several rounds, so it looks steadier than the measurement is.
scatter_db = history[["gain_db", "own_gain_db"]].std("round").mean()
print(f"Scatter of the gain: {scatter_db.own_gain_db:.4f} dB in one round, {scatter_db.gain_db:.4f} dB as published")


def principal_vector(soundings: testbed.Soundings) -> ArrayLike:
    """On each subcarrier, the f of unit norm that minimises the sum of |f_i h_ij - f_j h_ji|^2."""
    h = np.nan_to_num(soundings.h)
    normal = -np.einsum("rijk,rjik->kij", h.conj(), h)
    normal += np.einsum("rijk->ki", np.abs(h) ** 2)[:, :, None] * np.eye(len(soundings.antenna))
    return np.linalg.eigh(normal)[1][:, :, 0].T


own = testbed.estimate(recording.soundings(recording.rounds[-8:]), principal_vector)
apart_deg = np.abs(np.angle(own.coefficient / recording.calibration().coefficient, deg=True))
print(f"Own estimator: {own.status}, {np.nanmean(apart_deg):.2f} degrees from the run's calibration", flush=True)

subprocess.run([sys.executable, "-m", "testbed", "compare", first, second], check=False)
