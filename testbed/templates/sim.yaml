# A simulated array: 16 antennas on 4 radios, calibrated as two groups.
# Numbers may carry their unit (3.5 GHz, 10 ms); without one they are in the unit that ends the key.
# A commented-out key shows its default or an example.

carrier_hz: 3.5 GHz
sample_rate_hz: 30.72 MS/s
tx_gain_db: 0                     # for every radio that does not set its own
rx_gain_db: 0

ofdm:
  subcarrier_spacing_hz: 30 kHz   # NR: 15, 30, 60 or 120 kHz
  resource_blocks: 51             # of 12 subcarriers each
  # For a free numerology, replace the two keys above by these three:
  # fft_size: 1024
  # subcarriers: 600
  # prefix_samples: 128

radios:                           # the antennas of one radio share its clock and oscillator
  - name: ru1
    driver: sim
    antennas: 4                   # named ru1.0 to ru1.3; or a list of {name, channel, position_m}
    # position_m: [0, 0, 0]
  - {name: ru2, driver: sim, antennas: 4}
  - {name: ru3, driver: sim, antennas: 4}
  - {name: ru4, driver: sim, antennas: 4}

users:                            # for `testbed verify`; each antenna is a user
  - {name: ue1, driver: sim, antennas: 2}
  - {name: ue2, driver: sim, antennas: 2}

scheme: grouped                   # `testbed plan` compares the others; auto picks one
# groups: [[ru1, ru3], [ru2, ru4]]
period_s: 10 ms                   # from one round to the next: a whole number of frames
rounds: 20                        # 0 runs until Ctrl-C
# full_every: 1                   # rounds in between only follow each radio's phase
# frame: DDDSU                    # pilots begin in the special slot, S

estimator: ml                     # or aml, tls, averaged-argos, argos
# smooth: auto                    # pools the subcarriers; none solves each by itself
# reference: ru1.0                # the antenna whose coefficient is 1
# average_rounds: 8               # the shape across the band is averaged; the phase is always the newest
# publish: tcp://127.0.0.1:5570   # a fixed address for testbed.Subscriber
# limits:
#   phase_error_deg: 5            # a larger expected error is a warning; three times it is a failure

simulation:
  seed: 1
  snr_db: 25                      # of one link, in the occupied band
  channel: multipath              # or planar, distributed
  delay_spread_s: 50 ns
  drift_deg: 16                   # how far the coefficients of two radios wander apart
  # frequency_offset_hz: 0        # the most that an oscillator is off
  # skew_s: 50 ns                 # the most that a radio's clock is off
  # late_probability: 0           # of a radio missing a round
  # faults: [{kind: swapped-cables, at: [ru2.0, ru2.1]}]   # to see what the findings say
