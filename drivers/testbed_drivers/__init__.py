"""The radio drivers of `testbed`, and the protocol for writing another (see `docs/own-driver.md`).

Public: the module `radio`, which is the protocol. A hardware driver may also use `hardware.device`,
`hardware.config.Hardware` and `hardware.timed.open_timed`. Every other name is private and may change.

PYTEST_DONT_REWRITE, as in `testbed`.
"""
