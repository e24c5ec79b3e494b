# 16 simulated dipoles that couple strongly into mismatched radios, calibrated as a matrix with the help of four users.

carrier_hz: 3.5 GHz
sample_rate_hz: 30.72 MS/s
ofdm: {subcarrier_spacing_hz: 30 kHz, resource_blocks: 51}

radios:                           # with no positions, a radio is a row, and antennas are half a wavelength apart
  - {name: ru1, driver: sim, antennas: 4}
  - {name: ru2, driver: sim, antennas: 4}
  - {name: ru3, driver: sim, antennas: 4}
  - {name: ru4, driver: sim, antennas: 4}

users:                            # each antenna is a user; they need to move, or to be many
  - {name: ue1, driver: sim, antennas: 1}
  - {name: ue2, driver: sim, antennas: 1}
  - {name: ue3, driver: sim, antennas: 1}
  - {name: ue4, driver: sim, antennas: 1}

scheme: user-assisted             # or round-trip, in which the users only echo what they hear
coupling: auto                    # or none, full, or a distance such as 6 cm
# feedback_bits: 5                # of each real value that a user reports
estimator: ml                     # or tls, tls-cg, tls-qr, alternating
period_s: 1 s
rounds: 20
average_rounds: 16                # the matrix is fitted to this many

simulation:
  seed: 1
  snr_db: 30
  doppler_hz: 0.2                 # users who are carried a fifth of a wavelength from round to round
  s_parameters: dipoles           # or a Touchstone file, such as array.s16p
  reflection_db: -20              # the mean reflection coefficient of a chain
  reflection_spread_db: -10       # and their variance
