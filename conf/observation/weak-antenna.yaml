# One antenna whose gain is 0.3.
defaults:
  - meerkat-short

weak_antenna: 0.3
