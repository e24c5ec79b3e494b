"""Sounder's traces, written from the format alone. This shares no code with the importer."""

import h5py
import numpy as np

from tests.support import gaussian

RATE_HZ, PAD = 5e6, 100
WIFI = {"size": 64, "used": 52, "prefix": 16, "copies": 4}
LONE = {"size": 256, "used": 152, "prefix": 32, "copies": 1}  # One symbol a slot, as in Sounder's own examples.


def write_trace(
    path,
    star=False,
    antennas=5,
    frames=6,
    pilot=WIFI,
    channels=1,
    guard=1,
    arrival=(130, 130),
    snr_db=30,
    offset_hz=0.0,
    rotation_hz=0.0,
    late=0.0,
    seed=0,
):
    """Returns the true t / r over antenna 0's as a function of frequency; a star's reference comes last.

    `arrival` is the sample at which bursts reach a star's reference, and every other receiver. `offset_hz` and
    `late`, in samples, are each antenna's.
    """
    rng = np.random.default_rng(seed)
    size, prefix, nodes = pilot["size"], pilot["prefix"], antennas + star
    tones = np.arange(pilot["used"] + 1) - pilot["used"] // 2
    symbol = np.exp(2j * np.pi * np.outer(np.arange(size), tones) / size) @ 1j ** rng.integers(4, size=len(tones))
    symbol /= np.sqrt(np.mean(abs(symbol) ** 2))
    burst = np.tile(np.concatenate([symbol[size - prefix :], symbol]), pilot["copies"])
    length = len(burst) + 2 * PAD
    gain = np.exp(0.1 * rng.standard_normal((2, nodes)) + 2j * np.pi * rng.random((2, nodes)))
    delay = rng.uniform(-0.5, 0.5, (2, nodes)) + np.array([[1], [-1]]) * np.asarray(late)
    delay[1] += [arrival[1]] * antennas + [arrival[0]] * star
    echoes = gaussian(rng, nodes, nodes, 3) * [0, 0.3, 0.15] + np.exp(6j * rng.random((nodes, nodes, 1))) * [1, 0, 0]
    offset_hz = np.broadcast_to(offset_hz, nodes)

    def chains(cycles):
        return gain[..., None] * np.exp(-2j * np.pi * delay[..., None] * cycles)

    cycles = np.fft.fftfreq(2 * length)
    transmit, receive = chains(cycles)
    frame_slots = 1 + antennas + channels + 1 if star else antennas * guard

    def heard(rx, tx):
        air = echoes[min(rx, tx), max(rx, tx)] @ np.exp(-2j * np.pi * np.outer([0, 1.3, 2.9], cycles))
        clean = np.fft.ifft(np.fft.fft(burst, 2 * length) * transmit[tx] * air * receive[rx])[:length]
        slot = 1 + tx if star else tx // channels * channels * guard + tx % channels
        time_s = ((np.arange(frames)[:, None] * frame_slots + slot) * length + np.arange(length)) / RATE_HZ
        turned = clean * np.exp(2j * np.pi * (offset_hz[tx] - offset_hz[rx] + rotation_hz) * time_s)
        iq = 2000 * (turned + 0.1 + gaussian(rng, frames, length) * 10 ** (-snr_db / 20))
        return np.clip(np.round(iq.view(float)), -32768, 32767).astype(np.int16)

    with h5py.File(path, "w") as file:
        data = file.create_group("Data")
        shape = (2000, 1, 3, antennas + 1, 2 * length) if star else (2000, 1, antennas, antennas, 2 * length)
        samples = data.create_dataset(
            "Pilot_Samples", shape, ">i2", chunks=(1, 1, 1, 1, 2 * length), maxshape=(None, *shape[1:])
        )
        for one in range(antennas):
            if star:
                samples[:frames, 0, :2, one] = np.stack([heard(antennas, one), heard(one, antennas)], axis=1)
                samples[:frames, 0, 2, one] = rng.integers(-999, 999, (frames, 2 * length))  # a client
            for other in range(0 if star else antennas):
                if other // channels != one // channels:
                    samples[:frames, 0, one, other] = heard(other, one)
        counts = {
            "FFT_SIZE": size, "CP_LEN": prefix, "PREFIX_LEN": PAD, "POSTFIX_LEN": PAD, "SLOT_SAMP_LEN": length,
            "BS_FRAME_LEN": frame_slots, "ANT_OFFSET": 0, "ANT_TOTAL": antennas, "BS_CH_PER_RADIO": channels,
            "RECIPROCAL_CALIB": star, "FULL_MATRIX_MEAS": not star,
        }  # fmt: skip
        data.attrs.update({name: np.array([count], ">u4") for name, count in counts.items()})
        data.attrs.update(FREQ=[3.6e9], RATE=[RATE_HZ], OFDM_PILOT=(symbol / 8).view(float))
        data.attrs["BS_SDR_ID"] = [f"RF3E{index:06d}" for index in range(antennas // channels + star)]

    def truth(frequency_hz):
        ratio = np.divide(*chains(frequency_hz / RATE_HZ))
        return ratio / ratio[0]

    return truth
