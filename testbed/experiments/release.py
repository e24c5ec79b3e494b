"""Identifies the code that this process runs, so that results from different code are not mixed."""

import hashlib
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import testbed
import testbed_drivers


@cache
def release() -> str:
    """Return the version plus a hash of the source, since two checkouts of one version can give different numbers."""
    digest, version = hashlib.sha256(), "unreleased"
    for package in (testbed, testbed_drivers):
        for path in sorted(Path(package.__path__[0]).rglob("[!.]*.py")):
            digest.update(path.read_bytes())
    with suppress(metadata.PackageNotFoundError):
        version = metadata.version("ota-testbed")
    return f"{version}+{digest.hexdigest()[:10]}"
