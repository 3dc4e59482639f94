# @package _global_
# The shipped DnCNN-ℓ1, at a size that one core trains in half an hour.
defaults:
  - dncnn-small

name: dncnn-l1
network:
  width: 32
model:
  learning_rate: 3e-3
  kappa: 0.05
  jacobian_start: 14
  power_iterations: 5
data:
  patch: 56
  skies:
    gain: [0.01, 1.6]
trainer:
  max_epochs: 16
