# Four USRP X310s with two UBX or SBX boards each, which share a 10 MHz reference and a pulse per second (PPS),
# with an antenna on each TX/RX port. Put in their addresses and a carrier that you may transmit on.
# Then: testbed check FILE, testbed check FILE --find-gains, testbed run FILE.

carrier_hz: 2.45 GHz              # the radios TRANSMIT here; below 1 GHz, add dboard_clock_rate=20.48e6 for a UBX
sample_rate_hz: 7.68 MS/s         # the 184.32 MHz master clock divided by 24
tx_gain_db: 5                     # 0 to 31.5; for every radio that does not set its own
rx_gain_db: 15
max_tx_gain_db: 20                # --find-gains goes no higher

ofdm:
  subcarrier_spacing_hz: 30 kHz   # 5G NR: 15, 30, 60 or 120 kHz
  resource_blocks: 16             # 12 subcarriers each

radios:                           # an X310 takes its master clock only in args
  - &x310
    name: usrp1
    args: type=x300,addr=192.168.10.2,master_clock_rate=184.32e6
    driver: uhd
    antennas: 2                   # named usrp1.0 and usrp1.1
    clock_source: external
    time_source: external
    burst_padding_samples: 64     # zeros after each burst; `testbed check` measures how many are needed
    burst_lead_in_samples: 64     # zeros before each burst, while the amplifier settles
    # xcvr_mode: TDD              # keeps an older UBX's amplifier on between bursts
  - {<<: *x310, name: usrp2, args: "type=x300,addr=192.168.20.2,master_clock_rate=184.32e6"}
  - {<<: *x310, name: usrp3, args: "type=x300,addr=192.168.30.2,master_clock_rate=184.32e6"}
  - {<<: *x310, name: usrp4, args: "type=x300,addr=192.168.40.2,master_clock_rate=184.32e6"}

users:                            # for `testbed verify` and testbed.Array: a further radio, to receive the beams
  - {<<: *x310, name: user1, args: "type=x300,addr=192.168.50.2,master_clock_rate=184.32e6"}

scheme: grouped                   # groups of antennas send pilots in turn; a single radio needs round-robin
period_s: 50 ms                   # time between rounds of pilots; each round gives a calibration
lead_s: 100 ms                    # how early each round is sent to the radios; raise it if rounds are late
rounds: 100                       # 0 runs until Ctrl-C
# duration: 8 h                   # runs for this long, in place of rounds
# max_gb: 50                      # the recording's largest size; it keeps the newest rounds and those around faults
# record: all                     # or results (no IQ), or none; any of these three keys makes the recording compact
# log: events.log                 # a file for the findings as they start and end
estimator: ml                     # maximum likelihood; or aml, tls, averaged-argos, argos
smooth: auto                      # smooths across the band; none solves each subcarrier separately
