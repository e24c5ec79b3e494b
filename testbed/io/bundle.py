"""The zip file of `testbed check --bundle`, with all that it takes to find a driver's fault away from the radio."""

import io
import json
import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from testbed.config.lab import Lab
from testbed.core.files import replacing

FORMAT_VERSION = 1
_MOST_BYTES_OF_A_STAGE = 2**26
# In device arguments, which the trace and the errors repeat.
_SECRET = re.compile(r"""(\w*(?:key|secret|token|pass(?:word|wd|phrase))\w*=)(?:\\.|[^,"\\])+""", re.IGNORECASE)


class Bundle:
    """Gathers while the check runs. `documents` are written as JSON files of their names."""

    def __init__(self, lab: Lab) -> None:
        # From the parsed lab and not its text, so that no comment and nothing of its keys can be in it.
        self.documents: dict[str, Any] = {"lab": lab.model_dump(mode="json", exclude={"network"}, exclude_unset=True)}
        self._trace: list[str] = []
        self._captures: list[dict[str, Any]] = []
        self._samples: dict[str, NDArray[Any]] = {}
        self._bytes = Counter[str]()

    def add_trace(self, lines: Sequence[str], arrays: Sequence[NDArray[Any]]) -> None:
        """Any array is the capture that the last line tells of."""
        self._trace += lines
        for samples in arrays:
            self.add_capture("bring-up", samples, trace_line=len(self._trace))

    def add_capture(self, stage: str, samples: NDArray[Any] | None, **facts: Any) -> None:
        """`samples` is [channel, sample]. Beyond the stage's share of the file, a capture is only listed."""
        name = None
        if samples is not None and self._bytes[stage] + samples.nbytes <= _MOST_BYTES_OF_A_STAGE:
            self._bytes[stage] += samples.nbytes
            self._samples[name := f"captures/{len(self._captures):04}.npy"] = samples
        self._captures.append({"stage": stage, **facts, "file": name})

    def save(self, path: Path) -> None:
        documents = {"bundle": {"format_version": FORMAT_VERSION}, **self.documents, "captures": self._captures}
        texts = {f"{name}.json": json.dumps(msgspec.to_builtins(one), indent=1) for name, one in documents.items()}
        texts["trace.jsonl"] = "".join(f"{line}\n" for line in self._trace)
        with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, text in texts.items():
                archive.writestr(name, _SECRET.sub(r"\1REMOVED", text))
            for name, samples in self._samples.items():
                np.save(content := io.BytesIO(), samples)
                archive.writestr(name, content.getvalue())
