"""The checks that give findings, the reasons not to trust a calibration. Private."""
