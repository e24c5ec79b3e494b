"""Measure how the phase of t/r depends on the transmit gain: python phase_against_gain.py [LAB_FILE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import testbed

steps_db, coefficients = [], []
with testbed.Array(sys.argv[1] if len(sys.argv) > 1 else None) as array:
    first = array.calibration
    radios = np.array(first.radio)
    lab_db = {radio["name"]: radio["tx_gain_db"] for radio in first.settings if radio["name"] in radios}
    for step_db in (0, -2, -4, -6, -8):  # Downwards, since the lab's gain is also its limit.
        try:
            array.set_gains(tx_gain_db={name: gain_db + step_db for name, gain_db in lab_db.items()})
        except testbed.InputError as error:  # A radio has no gain that low.
            print(error)
            break
        calibration = array.calibration
        print(f"Gain {step_db:+d} dB: {calibration.status}", *(finding.code for finding in calibration.findings))
        if calibration.status != "fail":
            steps_db.append(step_db)
            coefficients.append(calibration.coefficient)
if len(steps_db) < 2:
    sys.exit("Fewer than two gains gave a calibration. Raise tx_gain_db in the lab file.")

# Oscillators drift between the steps, so compare each antenna with the first on its own radio, which shares its
# oscillator. An antenna that is alone on its radio is compared with the reference, and then the drift stays in.
same_radio = radios[:, None] == radios
partner = np.where(same_radio.sum(axis=1) > 1, same_radio.argmax(axis=1), first.reference)
relative = np.array(coefficients) / np.array(coefficients)[:, partner]  # [gain, antenna, subcarrier]
phase_deg = np.degrees(np.unwrap(np.angle(np.mean(relative * relative[0].conj(), axis=2)), axis=0))
shown = [index for index, other in enumerate(partner) if index != other and np.isfinite(phase_deg[:, index]).all()]
slopes = np.polyfit(steps_db, phase_deg[:, shown], 1)[0]
print(f"RMS slope: {np.sqrt(np.mean(slopes**2)):.2f} degrees per dB, over {len(shown)} of {len(radios)} antennas")
print(f"Largest change: {abs(phase_deg[:, shown]).max():.1f} degrees")

figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
axes.set_prop_cycle(color=plt.get_cmap("tab20")(range(20)))
for index in shown:
    axes.plot(steps_db, phase_deg[:, index], "o-", label=f"{first.antenna[index]} / {first.antenna[partner[index]]}")
axes.set(xlabel="Transmit gain, from the lab's (dB)", ylabel="Change in the phase of t/r (degrees)", xticks=steps_db)
if len(shown) <= 12:
    figure.legend(loc="outside right center", fontsize="small")
figure.savefig("phase_against_gain.png")
