"""Writes `docs/papers.md` from the numbers of a whole run.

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

`testbed reproduce NAME` reruns a paper's experiment on the product's own code. It writes `NAME.png`, and `NAME.json`
with the curves, what had to be assumed, and the rule by which each claim is judged. `NAME` is an experiment below, an
author, or `all`; `--list` names them. `--quick` takes seconds and judges nothing. It takes the same `--jobs`,
`--scheduler` and `--resume` as a [sweep](sweeps.md).

Everything here is simulated, also where the paper measured. The papers' values are from their text, not their plots.
`python tools/papers_page.py FOLDER` makes this page from `testbed reproduce all --out FOLDER`.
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
