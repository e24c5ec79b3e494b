"""The kinds of finding that several packages raise or look for.

A kind of the category `use` must be declared in `core`, since a process that only reads calibrations imports no checks.
"""

from testbed.core.finding import CATALOGUE, Category, Finding, FindingKind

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

DEAD_TRANSMITTER = FindingKind(
    "dead-transmitter", ("warn", "fail"), "Check their transmit cable, port, amplifier and gain.", "fault"
)
DEAD_RECEIVER = FindingKind(
    "dead-receiver", ("warn", "fail"), "Check their receive cable, port, amplifier and gain.", "fault"
)
SWAPPED_CABLES = FindingKind("swapped-cables", ("warn", "fail"), "Swap their receive cables back.", "fault")
NOT_RECIPROCAL = FindingKind(
    "not-reciprocal",
    ("warn", "fail"),
    "Check that the radios share a frequency reference, that nothing retunes or moves between the two "
    "directions, and that each antenna's transmitter and receiver are on the same port.",
    "fault",
)
LOW_SNR = FindingKind(
    "low-snr", ("warn", "fail"), "Check their antenna and its cable, or raise the gains, tx_gain_db first.", "fault"
)
UNHEARD = FindingKind(
    "unheard", ("warn", "fail"), "Check their cables and their radio's PPS, or raise the gains.", "fault"
)
PHASE_JUMP = FindingKind("phase-jump", ("warn",), "Check the frequency reference, or shorten period_s.", "fault")
CHAIN_STEP = FindingKind(
    "chain-step",
    ("warn", "fail"),
    "Check these channels' cables and connectors, and that no automatic gain or calibration runs in their radio.",
    "fault",
)
RECORDING_STOPPED = FindingKind("recording-stopped", ("warn",), "Make room, or choose another folder.")

STALE = FindingKind("stale", ("warn", "fail"), "Use a newer calibration.", "use")
SETTINGS_CHANGED = FindingKind("settings-changed", ("fail",), "Calibrate again.", "use")
RADIOS_CLOSED = FindingKind(
    "radios-closed", ("warn", "fail"), "Keep a run going with --rounds 0, and subscribe to it.", "use"
)

INACCURATE = FindingKind(
    "inaccurate",
    ("warn", "fail"),
    "Raise the transmit gain, average more rounds, or use the ml estimator with smooth: auto.",
)


def category_of(finding: Finding) -> Category | None:
    """The category of the finding's kind. None for an unknown code, which a file from another release may hold."""
    kind = CATALOGUE.get(finding.code)
    return None if kind is None else kind.category
