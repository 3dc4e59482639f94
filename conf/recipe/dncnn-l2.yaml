# @package _global_
# The shipped DnCNN-ℓ2, which differs from DnCNN-ℓ1 in its loss alone.
defaults:
  - dncnn-l1

name: dncnn-l2
model:
  loss: l2
