# @package _global_
# The shipped default: `compact`, guided by the fast solver and fine-tuned inside it.
defaults:
  - override /callbacks: none
  - override /network: guided
  - override /model: unrolled
  - override /data: solver

model:
  initial_weights: compact
  learning_rate: 1e-3
  optimizer:
    _target_: pytorch_optimizer.SOAP   # A step costs a whole solve, so a costly optimiser pays.
    betas: [0.9, 0.99]
    weight_decay: 0.0
  averaging: 0.997
  solver_weight: 0.1
  fast_steps: null
data:
  observed_skies:
    gain: [1.0, 1.0]
  patches_per_sample: 1
  steps_per_epoch: 250
  validation_samples: 24
trainer:
  max_epochs: 12
