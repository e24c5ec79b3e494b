"""Send OFDM frames of your own to the lab's users, by zero forcing: python own_ofdm.py [LAB_FILE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import testbed

SIZE, PREFIX, TRAINING, DATA = 256, 64, 8, 12  # Samples in a symbol and its prefix; symbols for each user, and of data.

with testbed.Array(sys.argv[1] if len(sys.argv) > 1 else None) as array:
    users = min(len(array.user), len(array.antenna))
    offset_hz = np.fft.fftfreq(SIZE, 1 / array.sample_rate_hz)
    used = (offset_hz != 0) & (abs(offset_hz) < 0.9 * array.frequency_hz[-1])  # In the calibrated band, but not at DC.

    # QPSK as [user, symbol, subcarrier]. The frame begins with training symbols, for one user at a time.
    bits = np.random.default_rng(0).integers(2, size=(2, users, users * TRAINING + DATA, used.sum()))
    qpsk = (1 - 2 * bits[0] + 1j * (1 - 2 * bits[1])) / np.sqrt(2)
    is_on = np.hstack([np.eye(users).repeat(TRAINING, axis=1), np.ones((users, DATA))])
    grid = np.zeros((*is_on.shape, SIZE), complex)
    grid[..., used] = qpsk * is_on[..., None]
    symbols = np.fft.ifft(grid)
    iq = np.concatenate([symbols[..., -PREFIX:], symbols], axis=2).reshape(users, -1)

    uplink = array.sound_users()
    burst = array.transmit(0.3 * iq / abs(iq).max(), testbed.precode(uplink.h[:, :users], "zf"))

for finding in burst.findings:
    print(finding.message)
if burst.status == "fail" or burst.age_s is None:
    sys.exit(1)

# The weights undo the radios' latency. What delay is left stays inside the prefix, so the FFT begins in its middle.
heard = burst.heard[:users, : iq.shape[1]].reshape(users, -1, PREFIX + SIZE)
received = np.fft.fft(heard[..., PREFIX // 2 : PREFIX // 2 + SIZE])[..., used]
training = received[:, :-DATA].reshape(users, users, TRAINING, -1)
sent = np.array([qpsk[user, user * TRAINING : (user + 1) * TRAINING] for user in range(users)])
channel = np.mean(training / sent, axis=2)  # [user, stream, subcarrier]
equalised = received[:, -DATA:] / np.einsum("uuk->uk", channel)[:, None]
errors = np.sum(np.array([equalised.real < 0, equalised.imag < 0]) != bits[:, :, -DATA:])
power = np.mean(abs(channel) ** 2, axis=2)

print(f"{len(array.antenna)} antennas send to {', '.join(array.user[:users])}: {burst.status}")
if users > 1:  # A user's own stream over one of the others, whose measured power includes some noise.
    print(f"Null depth: {10 * np.log10(power.diagonal().mean() / power[~np.eye(users, dtype=bool)].mean()):.1f} dB")
print(f"Bit errors: {errors} of {bits[:, :, -DATA:].size}")
print(f"Expected phase error: {burst.phase_error_deg:.2f} degrees")
print(f"Age of the phase: {1e3 * burst.age_s:.1f} ms")

figure, axes = plt.subplots(1, users, figsize=(2 * users + 0.4, 2.7), sharey=True, squeeze=False, layout="constrained")
for one, points, name in zip(axes[0], equalised, array.user, strict=False):
    one.plot(points.real.ravel(), points.imag.ravel(), ".", markersize=2)
    one.set(title=name, xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), aspect="equal", xlabel="I")
axes[0, 0].set(ylabel="Q")
figure.savefig("own_ofdm.png")
