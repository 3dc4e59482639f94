# Ten antennas across a continent.
defaults:
  - meerkat

noise: estimate
array: vlba-like
hours: 8
samples_per_hour: 15
oversampling: 1.5
