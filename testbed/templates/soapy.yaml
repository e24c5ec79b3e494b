# Two SoapySDR radios with timed streaming, on one frequency reference and one PPS.
# Put in their args (SoapySDRUtil --find lists them), their ports (--probe), gains, and a carrier that you may
# transmit on. Then: testbed check FILE, testbed check FILE --find-gains, testbed run FILE.
# A radio with no PPS can work only alone: list one and no users, with both sources none and scheme: round-robin.
# A LimeSDR or a bladeRF cannot time its channels apart, and is refused.

carrier_hz: 2.45 GHz              # the radios TRANSMIT here
sample_rate_hz: 7.68 MS/s
tx_gain_db: 10                    # on the radio's own scale; start low
rx_gain_db: 15
max_tx_gain_db: 20                # --find-gains goes no higher

ofdm:
  subcarrier_spacing_hz: 30 kHz   # NR: 15, 30, 60 or 120 kHz
  resource_blocks: 16             # of 12 subcarriers each

radios:
  - &sdr
    name: sdr1
    args: driver=DRIVER,serial=SERIAL1
    driver: soapy
    antennas: 2                   # named sdr1.0 and sdr1.1
    clock_source: external        # or none, to leave it as it is
    time_source: external
    burst_padding_samples: 128    # zeros after each burst; check measures how many are needed
    burst_lead_in_samples: 64     # and zeros before it
    tx_port: TX/RX                # both ports must lead to the same antenna
    rx_port: TX/RX
    # master_clock_hz: 30.72 MHz
    # stream_args: key=value
  - {<<: *sdr, name: sdr2, args: "driver=DRIVER,serial=SERIAL2"}

users:                            # only for `testbed verify`: a further radio, to receive the beams
  - {<<: *sdr, name: user1, args: "driver=DRIVER,serial=SERIAL3"}

scheme: grouped                   # or round-robin, which a single radio needs
period_s: 50 ms                   # from one round to the next
lead_s: 100 ms                    # how far ahead rounds are ordered; raise it if they are late
rounds: 100                       # 0 runs until Ctrl-C
estimator: ml                     # or aml, tls, averaged-argos, argos
