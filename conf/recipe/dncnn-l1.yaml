# @package _global_
# The shipped DnCNN-ℓ1, at a size that one core trains in minutes.
defaults:
  - override /callbacks: none
  - override /network: dncnn

name: dncnn-l1
network:
  depth: 8
  width: 32
model:
  learning_rate: 1.5e-3
  kappa: 0.05
  jacobian_start: 8
  power_iterations: 5
data:
  patch: 46
  skies:
    gain: [0.01, 1.6]
trainer:
  max_epochs: 10
