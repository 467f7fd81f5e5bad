"""Many files as one job, with one calibration."""
