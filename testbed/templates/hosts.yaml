# USRP B210s on two other hosts. All share a 10 MHz reference and a pulse per second (PPS).
#   On the controller:   testbed keys keys/controller
#   On each radio host:  testbed keys keys/east, and exchange the public .key files with the controller
#                        testbed agent east --controller tcp://HERE:5560 --key keys/east.key_secret \
#                            --controller-key keys/controller.key

network:                          # paths are relative to this file's folder
  listen: tcp://127.0.0.1:5560    # change to the address at which the other hosts reach this one
  key: keys/controller.key_secret
  allowed_keys: [keys/east.key, keys/west.key]

carrier_hz: 2.45 GHz              # the radios TRANSMIT here
sample_rate_hz: 7.68 MS/s
tx_gain_db: 50
rx_gain_db: 30
max_tx_gain_db: 65                # --find-gains goes no higher

ofdm:
  subcarrier_spacing_hz: 30 kHz
  resource_blocks: 16

radios:                           # a radio with no agent is on the controller's own host
  - &b210
    name: usrp1
    agent: east
    args: type=b200,serial=SERIAL1
    driver: uhd
    antennas: 2
    master_clock_hz: 30.72 MHz
    burst_padding_samples: 128
    burst_lead_in_samples: 32
  - {<<: *b210, name: usrp2, agent: east, args: "type=b200,serial=SERIAL2"}
  - {<<: *b210, name: usrp3, agent: west, args: "type=b200,serial=SERIAL3"}
  - {<<: *b210, name: usrp4, agent: west, args: "type=b200,serial=SERIAL4"}

period_s: 50 ms
lead_s: 100 ms                    # how early each round is sent to the radios; must cover the network's delay
rounds: 100                       # 0 runs until Ctrl-C
# duration: 8 h                   # runs for this long, in place of rounds
# max_gb: 50                      # the recording's largest size; it keeps the newest rounds and those around faults
# record: all                     # or results (no IQ), or none; any of these three keys makes the recording compact
# log: events.log                 # a file for the findings as they start and end
smooth: auto                      # smooths across the band; none solves each subcarrier separately
