# Gains that wander by 10% and 30 degrees.
defaults:
  - meerkat-short

gain_amplitude: 0.1
gain_phase_deg: 30
