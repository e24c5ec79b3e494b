"""Runs the bit-true CORDIC solver of Petermann et al. firmware_notes/cordic.md has the arithmetic and the results.

python tools/cordic.py table                  the error for each word length and number of micro-rotations
python tools/cordic.py pass > pass.hex        test vectors of one CORDIC pass, for $readmemh
python tools/cordic.py solver > solver.hex    test vectors of the whole solver
"""

import argparse
import signal
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from testbed.core.arrays import Complex, decibels, power
from testbed.core.errors import InputError
from testbed.experiments.papers.petermann.calibration import (
    calibrated,
    calibrated_in_fixed_point,
    diagonal_rows,
    equations_of,
)
from testbed.experiments.papers.petermann.channels import SUBCARRIERS, Sites, estimated, spread
from testbed.experiments.papers.petermann.cordic import Cordic, Words

_MISMATCH_DB, _INTEGER_BITS = -20, 4
_WORD_BITS, _ROTATIONS = (12, 14, 16, 18, 20), (6, 8, 10, 11, 12, 14, 16)


def _sounded(antennas: int, carriers: int, draws: int, seed: int) -> tuple[Sites, Complex]:
    rng = np.random.default_rng(seed)
    sites = Sites.drawn(rng, draws, _MISMATCH_DB, antennas)
    return sites, estimated(sites.links(spread(carriers)), rng)


def table(antennas: int, carriers: int, level_db: float, draws: int, seed: int) -> Iterator[str]:
    """Yield a Markdown table of the calibrated channel's squared error, fixed point against floating-point QR."""
    sites, sounded = _sounded(antennas, carriers, draws, seed)
    (uplink, downlink), rows = sites.links(spread(8)), diagonal_rows(*sounded) * 10 ** (level_db / 20)
    equations = equations_of(*sounded)
    by_qr, by_svd = (calibrated(uplink, *equations.solve(solver)) for solver in ("tls-qr", "tls"))

    def error_db(believed: Complex, wanted: Complex) -> str:
        return f"{decibels(power(believed - wanted).sum() / power(wanted).sum()):.1f}"

    yield (
        f"In floating point, the estimates' noise leaves {error_db(by_qr, downlink)} dB by two QR steps, and "
        f"{error_db(by_svd, downlink)} dB by SVD.\n"
    )
    yield "| Bits | Fractional | Shifts | " + " | ".join(f"m = {count}" for count in _ROTATIONS) + " |"
    yield "|---" * (3 + len(_ROTATIONS)) + "|"
    for bits, rounding in product(_WORD_BITS, (False, True)):
        cordics = (Cordic(bits, bits - _INTEGER_BITS, count, rounding) for count in _ROTATIONS)
        errors = " | ".join(error_db(calibrated_in_fixed_point(uplink, rows, one), by_qr) for one in cordics)
        yield f"| {bits} | {bits - _INTEGER_BITS} | {'round' if rounding else 'drop'} | {errors} |"


def _vectors(cordic: Cordic, layout: str, *sides: Words) -> Iterator[str]:
    """Yield a header, then one line of hex words per draw. Each side is [2, ..., draw], first axis fastest."""
    yield f"// {cordic}, scale {cordic.scale}"
    yield f"// {layout}"
    for words in np.hstack([side.T.reshape(side.shape[-1], -1) for side in sides]):
        yield " ".join(f"{word:0{-(-cordic.word_bits // 4)}x}" for word in words % 2**cordic.word_bits)


def pass_vectors(cordic: Cordic, draws: int, seed: int) -> Iterator[str]:
    """Yield test vectors for one pass: every combination of five extreme words, then random words of all magnitudes."""
    rng, limit = np.random.default_rng(seed), 2 ** (cordic.word_bits - 1)
    extremes = np.array(list(product((-limit, -1, 0, 1, limit - 1), repeat=4))).T.reshape(2, 2, -1)
    drawn = rng.integers(-limit, limit, (2, 2, draws)) >> rng.integers(0, cordic.word_bits - 1, draws)
    pairs = np.concatenate([extremes, drawn], axis=2).astype(np.int32)
    layout = "x0 y0 x1 y1 in, then the same out. The first pair sets the angle."
    return _vectors(cordic, layout, pairs, cordic.rotated(pairs))


def solver_vectors(
    cordic: Cordic, antennas: int, carriers: int, level_db: float, draws: int, seed: int
) -> Iterator[str]:
    rows = cordic.words_of(diagonal_rows(*_sounded(antennas, carriers, draws, seed)[1]).T * 10 ** (level_db / 20))
    layout = f"E of {rows.shape[2]} x {rows.shape[1]} row by row, then c. Each entry is real, then imaginary."
    return _vectors(cordic, layout, rows, cordic.null_words(rows))


def _within(least: int, most: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"give {least} to {most}")
        return int(text)

    return count


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    for name in ("table", "pass", "solver"):
        command = commands.add_parser(name)
        command.add_argument("--draws", type=_within(1, 100_000), default=500)
        command.add_argument("--seed", type=_within(0, 2**32), default=0)
        if name != "pass":
            command.add_argument("--antennas", type=_within(2, 16), default=2, help="antennas, and as many users")
            command.add_argument("--carriers", type=_within(1, SUBCARRIERS), default=1)
            command.add_argument("--level-db", type=_within(-60, 60), default=0, help="the links' mean power")
        if name != "table":
            command.add_argument("--word-bits", type=int, default=Cordic.word_bits)
            command.add_argument("--fraction-bits", type=int, help=f"by default, all but {_INTEGER_BITS}")
            command.add_argument("--rotations", type=int, default=Cordic.rotations)
            command.add_argument("--rounding", action="store_true", help="add half a step before each shift")
    given = parser.parse_args(arguments)
    if given.command == "table":
        lines = table(given.antennas, given.carriers, given.level_db, given.draws, given.seed)
    else:
        fraction_bits = given.word_bits - _INTEGER_BITS if given.fraction_bits is None else given.fraction_bits
        try:
            cordic = Cordic(given.word_bits, fraction_bits, given.rotations, given.rounding)
        except InputError as error:
            parser.error(str(error))
        if given.command == "pass":
            lines = pass_vectors(cordic, given.draws, given.seed)
        else:
            lines = solver_vectors(cordic, given.antennas, given.carriers, given.level_db, given.draws, given.seed)
    print(*lines, sep="\n")


if __name__ == "__main__":
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # For `| head`.
    main()
