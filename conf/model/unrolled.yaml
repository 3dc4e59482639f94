defaults:
  - denoiser

_target_: airi_lightning.training.unrolled.UnrolledModule
learning_rate: 8e-4
warmup_steps: 30
linear_steps: 0
averaging: 0.99
solver_weight: 0.03
fast_steps: [16, 24]
forward_backward_steps: 0
