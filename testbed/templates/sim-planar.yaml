# A simulated planar array of 4 x 8 antennas that calibrates itself through mutual coupling.
# With no positions given, each radio is a row, and antennas lie half a wavelength apart.

carrier_hz: 3.7 GHz
sample_rate_hz: 7.68 MS/s

ofdm:                             # a custom OFDM grid, in place of 5G NR's
  fft_size: 256
  subcarriers: 192
  prefix_samples: 32

radios:
  - {name: row1, driver: sim, antennas: 8}
  - {name: row2, driver: sim, antennas: 8}
  - {name: row3, driver: sim, antennas: 8}
  - {name: row4, driver: sim, antennas: 8}

scheme: round-robin               # one antenna sends at a time, so neighbours on one radio hear each other too
period_s: 10 ms
rounds: 10                        # 0 runs until Ctrl-C
# duration: 8 h                   # runs for this long, in place of rounds
# max_gb: 50                      # the recording's largest size; it keeps the newest rounds and those around faults
# record: all                     # or results (no IQ), or none; any of these three keys makes the recording compact
# log: events.log                 # a file for the findings as they start and end
estimator: ml                     # maximum likelihood; or aml, tls, averaged-argos, argos
smooth: auto                      # smooths across the band; none solves each subcarrier separately
reference: row2.3                 # its coefficient is 1; central, so that no antenna is many links from it

simulation:
  seed: 1
  channel: planar                 # coupling falls by 14 dB per wavelength
  snr_db: 25                      # between neighbours
  drift_deg: 0                    # one oscillator for the whole array
