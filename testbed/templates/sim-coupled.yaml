# 16 simulated dipoles with strong mutual coupling and mismatched ports. Four users help to find a calibration matrix.

carrier_hz: 3.5 GHz
sample_rate_hz: 30.72 MS/s
ofdm: {subcarrier_spacing_hz: 30 kHz, resource_blocks: 51}

radios:                           # by default each radio is a row of antennas, half a wavelength apart
  - {name: ru1, driver: sim, antennas: 4}
  - {name: ru2, driver: sim, antennas: 4}
  - {name: ru3, driver: sim, antennas: 4}
  - {name: ru4, driver: sim, antennas: 4}

users:                            # each antenna is a user; they must move or be many, to give enough different channels
  - {name: ue1, driver: sim, antennas: 1}
  - {name: ue2, driver: sim, antennas: 1}
  - {name: ue3, driver: sim, antennas: 1}
  - {name: ue4, driver: sim, antennas: 1}

scheme: user-assisted             # users report their downlink channel; with round-trip they only echo the pilots
coupling: auto                    # which antennas couple: auto, none, full, or those within a distance such as 6 cm
# feedback_bits: 5                # bits for each real value that a user reports
estimator: ml                     # maximum likelihood; or tls, tls-cg, tls-qr, alternating
period_s: 1 s
rounds: 20
# duration: 8 h                   # runs for this long, in place of rounds
# max_gb: 50                      # the recording's largest size; it keeps the newest rounds and those around faults
# record: all                     # or results (no IQ), or none; any of these three keys makes the recording compact
# log: events.log                 # a file for the findings as they start and end
average_rounds: 16                # the matrix is fitted to this many rounds

simulation:
  seed: 1
  snr_db: 30
  doppler_hz: 0.2                 # the users move a fifth of a wavelength between rounds
  s_parameters: dipoles           # or a Touchstone file, such as array.s16p
  reflection_db: -20              # the mean reflection coefficient of an RF chain's port
  reflection_spread_db: -10       # the variance of those reflection coefficients
