# Two thinly sampled hours with MeerKAT.
defaults:
  - meerkat

noise: estimate
hours: 2
samples_per_hour: 20
