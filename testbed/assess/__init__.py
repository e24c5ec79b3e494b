"""How good a calibration is: residuals, error bars and findings. Private."""
