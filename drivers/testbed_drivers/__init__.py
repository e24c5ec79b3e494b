"""The radios that `testbed` drives. Private: no name here is promised to stay.

PYTEST_DONT_REWRITE, as in `testbed`.
"""
