# The smallest useful run, kept to show that recordings of format 3 still open.
carrier_hz: 3.5 GHz
sample_rate_hz: 3.84 MS/s
ofdm:
  subcarrier_spacing_hz: 30 kHz
  resource_blocks: 8
radios:
  - {name: left, driver: sim, antennas: 2}
  - {name: right, driver: sim, antennas: 2}
period_s: 2.5 ms
rounds: 3
record: all
simulation:
  snr_db: 35
