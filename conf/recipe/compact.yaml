# @package _global_
# The shipped default: `unrolled`, fine-tuned on the bright, sharp patches that decide the SNR.
defaults:
  - override /callbacks: none
  - override /model: unrolled
  - override /data: solver

seed: 1
model:
  initial_weights: ???   # The output of recipe=unrolled.
  learning_rate: 1e-3
  solver_weight: 0.1
  fast_steps: [20, 28]
data:
  observed_skies:
    candidates: 3
    zoom: [0.5, 1.5]
    blur_pixels: [0.2, 1.0]
    gain: [0.3, 3.0]
  batch_size: 2
  patches_per_sample: 2
trainer:
  max_epochs: 11
