"""Ray-traces the links of a distributed array and its users with Sionna RT, and writes a lab that simulates them.

Usage: python sionna_channel.py, after `pip install sionna-rt`. It writes street.npz and street.yaml.
Without a GPU, Sionna needs LLVM: on Debian, install libllvm19 and name its library in DRJIT_LIBLLVM_PATH.
"""

from pathlib import Path

import numpy as np
from sionna import rt

CARRIER_HZ = 3.5e9
# Four radios on lamp posts in a street, and two users on foot. Each has two antennas.
RADIOS_M = [(-30, -6, 5), (-10, 7, 5), (10, -6, 5), (30, 7, 5)]
USERS_M = [(-18, 2, 1.5), (14, -3, 1.5)]

scene = rt.load_scene(rt.scene.simple_street_canyon)
scene.frequency = CARRIER_HZ
scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=2, pattern="iso", polarization="V")
# In TDD every device both sends and receives. The order must be that of the lab file, with the users last.
for number, position_m in enumerate(RADIOS_M + USERS_M):
    scene.add(rt.Transmitter(f"tx{number}", list(position_m)))
    scene.add(rt.Receiver(f"rx{number}", list(position_m)))

paths = rt.PathSolver()(scene, max_depth=3, seed=1)
# By default each link's first path is moved to delay 0, which would lose the time of flight.
a, tau = paths.cir(normalize_delays=False, out_type="numpy")
# A ray tracer does not model the coupling between one device's antennas, so those links are left out.
a[np.arange(len(a)), :, np.arange(len(a))] = 0
np.savez("street.npz", a=a, tau=tau)


def radios(name: str, count: int) -> str:
    return "".join(f"  - {{name: {name}{number + 1}, driver: sim, antennas: 2}}\n" for number in range(count))


Path("street.yaml").write_text(
    f"carrier_hz: {CARRIER_HZ:g}\n"
    "sample_rate_hz: 30.72 MS/s\n"
    "ofdm: {subcarrier_spacing_hz: 30 kHz, resource_blocks: 51}\n"
    f"radios:\n{radios('ru', len(RADIOS_M))}users:\n{radios('ue', len(USERS_M))}"
    "scheme: round-robin\n"
    "period_s: 2.5 ms\n"
    "rounds: 20\n"
    "smooth: auto\n"
    "simulation: {channel: street.npz, snr_db: 30}\n"
)
print(f"Wrote street.yaml and street.npz, with up to {a.shape[4]} paths on a link.")
