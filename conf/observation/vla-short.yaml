# An hour with the VLA, at three pixels a fringe.
defaults:
  - meerkat

noise: estimate
array: vla-a
hours: 1
samples_per_hour: 60
oversampling: 1.5
