# Four USRP B210s that share a 10 MHz reference and a pulse per second (PPS), with an antenna on each TX/RX port.
# Put in the serial numbers (uhd_find_devices lists them) and a carrier that you may transmit on.
# Then: testbed check FILE, testbed check FILE --find-gains, testbed run FILE.

carrier_hz: 2.45 GHz              # the radios TRANSMIT here
sample_rate_hz: 7.68 MS/s
tx_gain_db: 50                    # 0 to 89.75; for every radio that does not set its own
rx_gain_db: 30                    # 0 to 76
max_tx_gain_db: 65                # --find-gains and set_gains go no higher; a B210's input takes at most -15 dBm

ofdm:
  subcarrier_spacing_hz: 30 kHz   # 5G NR: 15, 30, 60 or 120 kHz
  resource_blocks: 16             # 12 subcarriers each

radios:
  - &b210
    name: usrp1
    args: type=b200,serial=SERIAL1
    driver: uhd
    antennas: 2                   # named usrp1.0 and usrp1.1
    master_clock_hz: 30.72 MHz    # a multiple of the sample rate; at most 30.72 MHz with two channels
    clock_source: external
    time_source: external
    burst_padding_samples: 128    # zeros after each burst; `testbed check` measures how many are needed
    burst_lead_in_samples: 32     # zeros before each burst, while the amplifier settles
  - {<<: *b210, name: usrp2, args: "type=b200,serial=SERIAL2"}
  - {<<: *b210, name: usrp3, args: "type=b200,serial=SERIAL3"}
  - {<<: *b210, name: usrp4, args: "type=b200,serial=SERIAL4"}

users:                            # for `testbed verify` and testbed.Array: a further radio, to receive the beams
  - {<<: *b210, name: user1, args: "type=b200,serial=SERIAL5"}

scheme: grouped                   # groups of antennas send pilots in turn; a single radio needs round-robin
period_s: 50 ms                   # time between rounds of pilots; each round gives a calibration
lead_s: 100 ms                    # how early each round is sent to the radios; raise it if rounds are late
# handover_s: 10 ms               # how early a burst of testbed.Array goes to the radios; measured unless given
rounds: 100                       # 0 runs until Ctrl-C
# duration: 8 h                   # runs for this long, in place of rounds
# max_gb: 50                      # the recording's largest size; it keeps the newest rounds and those around faults
# record: all                     # or results (no IQ), or none; any of these three keys makes the recording compact
# log: events.log                 # a file for the findings as they start and end
estimator: ml                     # maximum likelihood; or aml, tls, averaged-argos, argos
smooth: auto                      # smooths across the band; none solves each subcarrier separately
