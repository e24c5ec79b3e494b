"""Serves virtual radios until standard input closes, then prints any misuse of them and fails if there was some.

Usage: python -m virtual_soapy SOCKET SAMPLE_RATE_HZ FAMILY...
"""

import sys
from pathlib import Path

from virtual_soapy.server import VirtualLab

with VirtualLab(Path(sys.argv[1]), sys.argv[3:], float(sys.argv[2])) as lab:
    print("ready", flush=True)
    sys.stdin.read()
sys.exit("\n".join(lab.room.violations) or 0)
