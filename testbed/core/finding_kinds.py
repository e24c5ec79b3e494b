"""The kinds of finding that several packages raise or look for."""

from testbed.core.finding import FindingKind

RADIO_RESTARTED = FindingKind("radio-restarted", ("fail", "warn"), "Calibrate again.", "use")
CLIPPING = FindingKind("clipping", ("warn", "fail"), "Lower rx_gain_db or tx_gain_db.", "fault")
TIMING = FindingKind(
    "timing",
    ("warn", "fail"),
    "Check that the radios share a time source, or raise guard_symbols or the length of a symbol.",
    "fault",
)
UNLOCKED_REFERENCE = FindingKind(
    "unlocked-reference", ("warn", "fail"), "Check the 10 MHz cable, its level and clock_source.", "fault"
)
DRIFT_UNKNOWN = FindingKind("drift-unknown", ("warn",), "Run until the pairs have come round again.")
UNVERIFIED = FindingKind(
    "unverified", ("warn",), "Sound links that close a loop, or test the beams with `testbed verify`."
)
