# @package _global_
# The shipped denoiser for `airi-fb`: a gentle copy of `compact`, fine-tuned under the Jacobian
# penalty and inside forward-backward.
defaults:
  - override /callbacks: none
  - override /model: unrolled
  - override /data: solver

name: stable
network:
  gentle: true
model:
  initial_weights: ???   # The output of recipe=compact.
  learning_rate: 1e-3
  kappa: 10.0
  solver_weight: 0.5
  epsilon: -0.025        # The penalty starts at 1.025, so that it falls on the worst patches.
  power_iterations: 10
  jacobian_samples: 2
  jacobian_patch: null   # On small crops it learns to be contractive near borders alone.
  fast_steps: [12, 16]
  forward_backward_steps: 12
data:
  observed_patch: 64
  batch_size: 2
  patches_per_sample: 2
trainer:
  max_epochs: 12
