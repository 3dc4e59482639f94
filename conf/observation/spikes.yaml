# Interference in one sample of 200.
defaults:
  - meerkat-short

spikes: 0.005
