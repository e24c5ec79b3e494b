"""Focus a tone on the lab's first user, as for wireless power: python focus_tone.py [LAB_FILE]"""

import sys
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import testbed

with testbed.Array(sys.argv[1] if len(sys.argv) > 1 else None) as array:
    k = len(array.frequency_hz) * 3 // 4  # A subcarrier well away from the receivers' DC offset.
    tone = 0.1 * np.exp(2j * np.pi * array.frequency_hz[k] / array.sample_rate_hz * np.arange(8192))

    def amplitude(burst: Any) -> float:
        """Of the tone at the first user. The burst's ends are left out, since the radios delay it."""
        if burst.late or burst.underflow or burst.clipped or not burst.sent:
            sys.exit(" ".join(finding.message for finding in burst.findings))
        middle = slice(1024, 7168)
        return float(abs(np.mean(burst.heard[0, middle] / tone[middle])))

    uplink = array.sound_users()
    weights = np.exp(-1j * np.angle(uplink.h[:, 0, k]))  # As if the array were reciprocal.
    burst = array.transmit(tone, weights)
    focused = amplitude(burst) ** 2
    uncalibrated = amplitude(array.transmit(tone, weights, calibrate=False)) ** 2
    # These weights come from no uplink, so the time of the uplink is now.
    alone = np.array([amplitude(array.transmit(tone, one, uplink_time_s=array.time_s)) for one in np.eye(len(weights))])

one_antenna, ideal = np.mean(alone**2), alone.sum() ** 2
print(f"{len(array.antenna)} antennas focus on {array.user[0]}: {burst.status}")
print(f"Power over one average antenna: {10 * np.log10(focused / one_antenna):.1f} dB")
print(f"Power over no calibration: {10 * np.log10(focused / uncalibrated):.1f} dB")
print(f"Share of the ideal power: {100 * focused / ideal:.1f} %")
for finding in burst.findings:
    print(finding.message)

figure, axes = plt.subplots(figsize=(6, 2.6), layout="constrained")
powers = np.array([one_antenna, uncalibrated, focused, ideal]) / one_antenna
bars = axes.barh(
    ["One antenna", "No calibration", "Calibrated", "All in phase"], powers, color=["C7", "C1", "C0", "C7"]
)
axes.bar_label(bars, fmt="%.1f", padding=3)
axes.margins(x=0.12)
axes.invert_yaxis()
axes.set(xlabel=f"Power at {array.user[0]}, in units of one average antenna's")
figure.savefig("focus_tone.png")
