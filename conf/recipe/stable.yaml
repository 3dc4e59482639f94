# @package _global_
# The shipped denoiser for `airi-fb`: `pretrain`, fine-tuned under a strong Jacobian penalty and
# inside forward-backward.
defaults:
  - override /callbacks: none
  - override /model: unrolled
  - override /data: solver

name: stable
network:
  sharpen: false
model:
  initial_weights: ???   # The output of recipe=pretrain.
  learning_rate: 1e-3
  kappa: 1.0
  epsilon: 0.0
  power_iterations: 8
  jacobian_samples: 4
  jacobian_patch: 32
  fast_steps: [16, 20]
  forward_backward_steps: 16
data:
  observed_patch: 64
  patches_per_sample: 4
trainer:
  max_epochs: 14
