# Eight simulated radios spread over a site, with path loss and time of flight between them.

carrier_hz: 4.9 GHz
sample_rate_hz: 30.72 MS/s

ofdm:
  subcarrier_spacing_hz: 30 kHz   # 5G NR: 15, 30, 60 or 120 kHz
  resource_blocks: 51

radios:                           # position_m is [x, y, z]
  - {name: north, driver: sim, antennas: 2, position_m: [0, 90, 10]}
  - {name: north-east, driver: sim, antennas: 2, position_m: [70, 60, 10]}
  - {name: east, driver: sim, antennas: 2, position_m: [110, -10, 10]}
  - {name: south-east, driver: sim, antennas: 2, position_m: [55, -70, 10]}
  - {name: south, driver: sim, antennas: 2, position_m: [-5, -100, 10]}
  - {name: south-west, driver: sim, antennas: 2, position_m: [-75, -55, 10]}
  - {name: west, driver: sim, antennas: 2, position_m: [-95, 15, 10]}
  - {name: north-west, driver: sim, antennas: 2, position_m: [-50, 65, 10]}

scheme: grouped
groups:                           # interleaved, so that every radio has close partners in the other group
  - [north, east, south, west]
  - [north-east, south-east, south-west, north-west]
period_s: 2.5 ms
rounds: 20                        # 0 runs until Ctrl-C
# duration: 8 h                   # runs for this long, in place of rounds
# max_gb: 50                      # the recording's largest size; it keeps the newest rounds and those around faults
# record: all                     # or results (no IQ), or none; any of these three keys makes the recording compact
# log: events.log                 # a file for the findings as they start and end
estimator: ml                     # maximum likelihood; or aml, tls, averaged-argos, argos
smooth: auto                      # smooths across the band; none solves each subcarrier separately

simulation:
  seed: 1
  channel: distributed
  snr_db: 30                      # between the two closest radios
  delay_spread_s: 100 ns
