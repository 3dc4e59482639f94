# Cleaned down to the noise. A grid runs all three weightings, since the best depends on the case.
defaults:
  - wsclean

preset: natural
weighting: briggs
