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
  kappa: 1.5
  solver_weight: 0.08
  epsilon: 0.0
  power_iterations: 10
  jacobian_samples: 1
  jacobian_patch: null   # On small crops it learns to be contractive near borders alone.
  fast_steps: [12, 16]
  forward_backward_steps: 14
data:
  observed_patch: 64
  patches_per_sample: 4
trainer:
  max_epochs: 8
