# @package _global_
# Seconds of training, to try a set-up.
defaults:
  - override /callbacks: none

name: smoke
network:
  width: 8
model:
  warmup_steps: 2
  linear_steps: 4
  power_iterations: 2
data:
  skies:
    procedural_count: 4
  patch: 32
  batch_size: 2
  steps_per_epoch: 8
  validation_samples: 2
trainer:
  max_epochs: 2
  log_every_n_steps: 4
