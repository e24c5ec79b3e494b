# Four USRP X310s with two UBX or SBX boards each, on one 10 MHz reference and one PPS, with an antenna
# on each TX/RX port. Put in their addresses and a carrier that you may transmit on.
# Then: testbed check FILE, testbed check FILE --find-gains, testbed run FILE.

carrier_hz: 2.45 GHz              # the radios TRANSMIT here; below 1 GHz, add dboard_clock_rate=20.48e6 for a UBX
sample_rate_hz: 7.68 MS/s         # 184.32 MHz over 24
tx_gain_db: 5                     # 0 to 31.5; for every radio that does not set its own
rx_gain_db: 15
max_tx_gain_db: 20                # --find-gains goes no higher

ofdm:
  subcarrier_spacing_hz: 30 kHz   # NR: 15, 30, 60 or 120 kHz
  resource_blocks: 16             # of 12 subcarriers each

radios:                           # an X310 takes its master clock only in args
  - &x310
    name: usrp1
    args: type=x300,addr=192.168.10.2,master_clock_rate=184.32e6
    driver: uhd
    antennas: 2                   # named usrp1.0 and usrp1.1
    clock_source: external
    time_source: external
    burst_padding_samples: 64     # zeros after each burst; check measures how many are needed
    burst_lead_in_samples: 64     # and zeros before it
    # xcvr_mode: TDD              # keeps an older UBX's amplifier on between bursts
  - {<<: *x310, name: usrp2, args: "type=x300,addr=192.168.20.2,master_clock_rate=184.32e6"}
  - {<<: *x310, name: usrp3, args: "type=x300,addr=192.168.30.2,master_clock_rate=184.32e6"}
  - {<<: *x310, name: usrp4, args: "type=x300,addr=192.168.40.2,master_clock_rate=184.32e6"}

users:                            # only for `testbed verify`: a further radio, to receive the beams
  - {<<: *x310, name: user1, args: "type=x300,addr=192.168.50.2,master_clock_rate=184.32e6"}

scheme: grouped                   # or round-robin, which a single radio needs
period_s: 50 ms                   # from one round to the next
lead_s: 100 ms                    # how far ahead rounds are ordered; raise it if they are late
rounds: 100                       # 0 runs until Ctrl-C
estimator: ml                     # or aml, tls, averaged-argos, argos
