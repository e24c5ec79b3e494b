# A simulated array: 16 antennas on 4 radios, calibrated as two groups.
# Numbers may carry their unit (3.5 GHz, 10 ms); without one, the key's suffix (_hz, _s) gives the unit.
# A commented-out key shows its default or an example.

carrier_hz: 3.5 GHz
sample_rate_hz: 30.72 MS/s
tx_gain_db: 0                     # for every radio that does not set its own
rx_gain_db: 0

ofdm:
  subcarrier_spacing_hz: 30 kHz   # 5G NR: 15, 30, 60 or 120 kHz
  resource_blocks: 51             # 12 subcarriers each
  # For a custom OFDM grid, replace the two keys above by these three:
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

users:                            # for `testbed verify` and testbed.Array; each antenna is a user
  - {name: ue1, driver: sim, antennas: 2}
  - {name: ue2, driver: sim, antennas: 2}

scheme: grouped                   # `testbed plan` compares the others; auto picks one
# groups: [[ru1, ru3], [ru2, ru4]]
period_s: 10 ms                   # time between rounds of pilots; a whole number of frames
rounds: 20                        # 0 runs until Ctrl-C
# duration: 8 h                   # runs for this long, in place of rounds
# max_gb: 50                      # the recording's largest size; it keeps the newest rounds and those around faults
# record: all                     # or results (no IQ), or none; any of these three keys makes the recording compact
# log: events.log                 # a file for the findings as they start and end
# full_every: 1                   # one round in this many is full; the rest only track each radio's phase
# frame: DDDSU                    # TDD slots: downlink, special, uplink; pilots begin in S

estimator: ml                     # maximum likelihood; or aml, tls, averaged-argos, argos
smooth: auto                      # smooths across the band; none solves each subcarrier separately
# reference: ru1.0                # the antenna whose coefficient is 1
# average_rounds: 8               # rounds over which the frequency response is averaged; the phase is the newest
# publish: tcp://127.0.0.1:5570   # a fixed address for testbed.Subscriber
# limits:
#   phase_error_deg: 5            # a larger expected error is a warning; three times it is a failure

simulation:
  seed: 1
  snr_db: 25                      # of the strongest link between two radios, in the occupied band
  channel: multipath              # or planar, distributed
  delay_spread_s: 50 ns
  drift_deg: 16                   # RMS phase drift between the coefficients of two radios
  # frequency_offset_hz: 0        # the largest carrier frequency offset of a radio
  # skew_s: 50 ns                 # the largest time offset of a radio's clock
  # late_probability: 0           # the probability that a radio misses a round
  # faults: [{kind: swapped-cables, at: [ru2.0, ru2.1]}]   # inject a fault, to see how it is reported
