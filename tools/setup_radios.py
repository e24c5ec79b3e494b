"""Runs `testbed_drivers.setup_radios` from a checkout in which nothing is installed yet. Usage: make radios."""

import sys
from pathlib import Path

if __name__ == "__main__":
    if sys.version_info < (3, 8):  # noqa: UP036
        sys.exit("error: The set-up needs Python 3.8 or later. Install one, and run `make radios PYTHON=ITS_PATH`.")
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "drivers"))
    from testbed_drivers.setup_radios import main

    main()
