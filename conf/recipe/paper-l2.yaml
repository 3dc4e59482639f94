# @package _global_
# The paper's AIRI-ℓ2.
defaults:
  - paper-l1

name: paper-l2
model:
  loss: l2
  kappa: 1e-9
