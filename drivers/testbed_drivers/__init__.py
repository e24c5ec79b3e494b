"""The radios that `testbed` drives. Private: no name here is promised to stay."""
