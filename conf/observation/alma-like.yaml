# An hour with 43 dishes and few short baselines.
defaults:
  - meerkat

noise: estimate
array: alma-like
hours: 1
samples_per_hour: 30
oversampling: 2
