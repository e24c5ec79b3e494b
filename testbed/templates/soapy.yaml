# Two SoapySDR radios with timed streaming, which share a frequency reference and a pulse per second (PPS).
# Put in their args (SoapySDRUtil --find lists them), their ports (--probe), gains, and a carrier that you may
# transmit on. Then: testbed check FILE, testbed check FILE --find-gains, testbed run FILE.
# A radio with no PPS can work only alone: list one and no users, set both sources to none, and use round-robin.
# A LimeSDR or a bladeRF cannot time each channel's bursts separately, and is refused.

carrier_hz: 2.45 GHz              # the radios TRANSMIT here
sample_rate_hz: 7.68 MS/s
tx_gain_db: 10                    # on the radio's own scale; start low
rx_gain_db: 15
max_tx_gain_db: 20                # --find-gains goes no higher

ofdm:
  subcarrier_spacing_hz: 30 kHz   # 5G NR: 15, 30, 60 or 120 kHz
  resource_blocks: 16             # 12 subcarriers each

radios:
  - &sdr
    name: sdr1
    args: driver=DRIVER,serial=SERIAL1
    driver: soapy
    antennas: 2                   # named sdr1.0 and sdr1.1
    clock_source: external        # or none, to keep the radio's present source
    time_source: external
    burst_padding_samples: 128    # zeros after each burst; `testbed check` measures how many are needed
    burst_lead_in_samples: 64     # zeros before each burst, while the amplifier settles
    tx_port: TX/RX                # both ports must lead to the same antenna
    rx_port: TX/RX
    # master_clock_hz: 30.72 MHz
    # stream_args: key=value
  - {<<: *sdr, name: sdr2, args: "driver=DRIVER,serial=SERIAL2"}

users:                            # for `testbed verify` and testbed.Array: a further radio, to receive the beams
  - {<<: *sdr, name: user1, args: "driver=DRIVER,serial=SERIAL3"}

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
