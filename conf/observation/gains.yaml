# Calibration errors of 1%, which the weights know nothing of.
defaults:
  - meerkat

hours: 1
gain_error: 0.01
noise: estimate
