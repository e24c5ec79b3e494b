# A small run with users, kept to show that recordings and calibrations of format 2 still open.
carrier_hz: 3.5 GHz
sample_rate_hz: 3.84 MS/s
ofdm:
  subcarrier_spacing_hz: 30 kHz
  resource_blocks: 4
radios:
  - {name: array, driver: sim, antennas: 3}
users:
  - {name: ue, driver: sim, antennas: 4}
scheme: user-assisted
coupling: full
period_s: 1 s
rounds: 4
simulation:
  snr_db: 45
  doppler_hz: 0.3
  s_parameters: dipoles
  reflection_spread_db: -10
