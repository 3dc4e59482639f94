defaults:
  - meerkat

array: vla-a
hours: 2
noise: estimate
