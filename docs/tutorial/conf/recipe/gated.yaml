# @package _global_
defaults:
  - override /network: gated
  - override /model/loss: charbonnier
  - override /callbacks: none
  - override /logger: tensorboard

output: runs/gated
model:
  learning_rate: 1e-2
  warmup_steps: 20
  linear_steps: 0
data:
  skies:
    procedural_count: 100
    exponent: null
    gain: [0.01, 1.0]
  patch: 48
  batch_size: 4
  steps_per_epoch: 150
  validation_samples: 16
trainer:
  max_epochs: 3
sweep:
  - sigma=1e-4,4e-4
