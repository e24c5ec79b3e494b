"""The pipeline from captures to a calibration: averaging, solving, outliers, smoothing and error bars. Private."""
