# Gains that wander by 3% and 5 degrees.
defaults:
  - meerkat-short

gain_amplitude: 0.03
gain_phase_deg: 5
