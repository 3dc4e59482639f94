# @package _global_
# The shipped AIRI-ℓ2, which differs from AIRI-ℓ1 in its loss alone.
defaults:
  - stable-l1

name: stable-l2
model:
  loss: l2
