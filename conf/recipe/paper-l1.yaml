# @package _global_
# The paper's AIRI-ℓ1: a 20×64 DnCNN on raw values. It needs a GPU for weeks, and `database=`.
# An epoch is about one patch from each of its 2235 tiles. docs/paper.md lists what the paper
# leaves unsaid, and its σ for each length of observation.
defaults:
  - override /network: dncnn
  - override /model/optimizer: adam

name: paper-l1
model:
  units: image
  learning_rate: 1e-4
  warmup_steps: 0
  linear_steps: 0
  halve_every: 20000
  kappa: 1e-5
  jacobian_start: 20000
  jacobian_samples: null
  jacobian_patch: null
data:
  skies:
    procedural_share: 0.0
    exponent: 1e3
    blur_pixels: null
    gain: [1.0, 1.0]
    keep_empty: 1.0
    point_share: 0.0
  patch: 46
  batch_size: 100
  steps_per_epoch: 22
  workers: 8
trainer:
  max_epochs: 100000
  gradient_clip_val: null
callbacks:
  comparison:
    every_n_epochs: 1000
