"""Writes `docs/papers.md` from the results of a full run of the papers' experiments.

Usage: testbed reproduce all --out FOLDER; python tools/papers_page.py FOLDER
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from testbed.experiments import papers

_OPENING = """\
# Papers

This page compares the claims of five papers with our results. `testbed reproduce NAME` reruns a paper's experiment on
this project's code. It writes the plots to `NAME.png`. `NAME.json` has the curves, the assumptions, and the rule by
which each claim is judged. `NAME` is an experiment below, an
author, or `all`; `--list` names them. `--quick` takes seconds and judges nothing. It takes the same `--jobs`,
`--scheduler` and `--resume` as a [sweep](sweeps.md).

Everything here is simulated, even where the paper measured. The papers' values are from their text, not their plots.
`python tools/papers_page.py FOLDER` makes this page from `testbed reproduce all --out FOLDER`.

The tables use the papers' own terms. The [estimators](method.md#the-estimators) have their own page.

| Term | Meaning |
|---|---|
| LS, TLS, AML | Least squares, total least squares, alternating maximum likelihood |
| GMM, EM | Vieira's generalised method of moments (`ls`) and expectation-maximisation (`aml`) |
| FC-I, FC-II | Jiang's fast calibration, with Avalanche's groups and with equal groups |
| The bound | The Cramér-Rao bound, the least variance that an unbiased estimator can have |
| ZF, RZF, MRT, MMSE | Precoders: zero forcing, regularised ZF, maximum ratio, minimum mean squared error |
| EVM, SVD | Error vector magnitude, singular value decomposition |
| Tracked | Our `ml` calibration, with its phase predicted for the moment of use |
| M, N0 | Vieira's number of antennas and noise variance |
| K | Petermann's number of calibration subcarriers |
| D | Raeesi's greatest distance, in antenna spacings, at which coupling is estimated |
| Round trip | Raeesi's calibration, in which the users echo the array's pilots |
| Lead | The gain in bit/s/Hz over the methods that it is compared with |
"""


def _cell(text: str) -> str:
    return text.replace("|", "\\|")


def _section(author: str, documents: list[dict[str, Any]]) -> Iterator[str]:
    claims = [(document["name"], claim) for document in documents for claim in document["claims"]]
    agreeing = sum(claim["agrees"] for _, claim in claims)
    yield f"\n## {author.title()}\n\n{papers.citation(author).rstrip('.')}."
    yield f"We agree with {agreeing} of {len(claims)} claims.\n"
    yield "| Experiment | Claim | Paper | Ours | Verdict |\n|---|---|---|---|---|"
    for name, claim in claims:
        verdict = "Agrees" if claim["agrees"] else f"**Differs.** {claim['why']}".strip()
        yield f"| `{name}` | " + " | ".join(map(_cell, (claim["claim"], claim["paper"], claim["ours"], verdict))) + " |"


def main(folder: Path) -> None:
    lines = [_OPENING.rstrip()]
    for author in papers.AUTHORS:
        documents = [json.loads((folder / f"{one.name}.json").read_text()) for one in papers.experiments(author)]
        if any(document["quick"] for document in documents):
            sys.exit("That was a quick run, which judges nothing.")
        lines += _section(author, documents)
    (Path(__file__).parents[1] / "docs" / "papers.md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
