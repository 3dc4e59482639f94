# A band of 2:1, on a sky whose spectral index varies.
defaults:
  - meerkat-short

channels: 8
bandwidth: 0.667
spectral_index: -0.7
index_spread: 0.5
