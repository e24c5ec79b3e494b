"""The zip file of `testbed check --bundle`, which holds what is needed to debug a driver without the radio."""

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
# Device arguments may hold credentials, and the trace and the error messages repeat those arguments.
_SECRET = re.compile(r"""(\w*(?:key|secret|token|pass(?:word|wd|phrase))\w*=)(?:\\.|[^,"\\])+""", re.IGNORECASE)


class Bundle:
    """Collects the driver's trace and captures during a check. Each of `documents` is saved as NAME.json."""

    def __init__(self, lab: Lab) -> None:
        # The parsed lab is saved without `network`, so that the bundle has no comments and no encryption keys.
        self.documents: dict[str, Any] = {"lab": lab.model_dump(mode="json", exclude={"network"}, exclude_unset=True)}
        self._trace: list[str] = []
        self._captures: list[dict[str, Any]] = []
        self._samples: dict[str, NDArray[Any]] = {}
        self._bytes = Counter[str]()

    def add_trace(self, lines: Sequence[str], arrays: Sequence[NDArray[Any]]) -> None:
        """Add lines of the driver's trace. Any array is the capture that the last line describes."""
        self._trace += lines
        for samples in arrays:
            self.add_capture("bring-up", samples, trace_line=len(self._trace))

    def add_capture(self, stage: str, samples: NDArray[Any] | None, **facts: Any) -> None:
        """Add `samples` [channel, sample]. Past 64 MiB in one stage, a capture is listed without its samples."""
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
