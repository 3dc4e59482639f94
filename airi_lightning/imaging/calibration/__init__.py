"""Self-calibration: antenna gains and bad samples, fitted together with a sky."""
