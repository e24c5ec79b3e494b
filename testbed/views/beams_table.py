"""What `testbed verify` measured, as a table."""

from rich.console import Console

from testbed.core.finding import verdict
from testbed.core.verification import Figures
from testbed.core.words import counted
from testbed.views import terminal

HEADINGS = ("steered by", "beam gain dB", "null depth dB", "EVM %", "bit errors", "bit/s/Hz")
LABELS = {
    "uncalibrated": "uplink, uncalibrated",
    "as_stored": "calibration, old phases",
    "diagonal": "its diagonal, fresh phases",
    "calibrated": "calibrated, fresh phases",
    "ideal": "measured downlink (ideal)",
}


def rows(figures: Figures) -> list[list[str]]:
    return [
        [
            LABELS.get(case, case),
            terminal.number(beams.beamforming_gain_db, 1),
            terminal.number(beams.null_depth_db, 1),
            terminal.number(beams.evm_percent, 1),
            f"{beams.bit_errors / beams.bits:.2%}" if beams.bit_errors > beams.bits / 1000 else f"{beams.bit_errors}",
            terminal.number(beams.spectral_efficiency_bps_hz, 1),
        ]
        for case, beams in figures.cases.items()
    ]


def headline(figures: Figures) -> str:
    """Return one line that gives each case's spectral efficiency as a percentage of the ideal."""
    plain, calibrated, ideal = (
        figures.cases[case].spectral_efficiency_bps_hz for case in ("uncalibrated", "calibrated", "ideal")
    )
    diagonal = figures.cases.get("diagonal")
    return (
        f"{figures.precoder} to {counted(len(figures.users), 'user')}: calibrated beams carry "
        f"{calibrated / ideal:.0%} of the ideal, "
        + (f"those by the diagonal alone {diagonal.spectral_efficiency_bps_hz / ideal:.0%}, " if diagonal else "")
        + f"and uncalibrated ones {plain / ideal:.0%}"
    )


def show(figures: Figures) -> None:
    label, *others = ("\n".join(heading.rsplit(" ", 1)) for heading in HEADINGS)
    table = terminal.new_table([label], others)
    for row in rows(figures):
        table.add_row(*row)
    Console().print(table)
    terminal.show_findings(figures.findings)
    status = verdict(figures.findings)
    terminal.say(f"  {headline(figures)}", status.upper(), f"bold {terminal.COLOURS[status]}")
