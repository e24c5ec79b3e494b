carrier_hz: 3.5 GHz
sample_rate_hz: 7.68 MS/s
ofdm: {subcarrier_spacing_hz: 30 kHz, resource_blocks: 11}
radios:
  - {name: a, driver: flat, antennas: 2}
  - {name: b, driver: flat, antennas: 2}
  - {name: c, driver: flat, antennas: 2}
users:
  - {name: ue, driver: flat, antennas: 2}
rounds: 8
driver_options:
  flat: {snr_db: 30}
simulation: {seed: 1}
