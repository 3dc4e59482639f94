# Ten antennas and no short baselines, like a VLBI array.
defaults:
  - vla

antennas: 10
hours: 4
