# @package _global_
# The paper's UNet, for one ΔT: whole, naturally weighted dirty images, for 800 epochs.
# The paper draws a pointing for every sample; a bank of 200 stands in for that.
defaults:
  - override /callbacks: none
  - override /network: unet
  - override /model: unet
  - override /model/optimizer: adam
  - override /model/scheduler: constant
  - override /data: dirty

name: paper-unet
model:
  learning_rate: 1e-4
  warmup_steps: 0
  linear_steps: 0
data:
  skies:
    procedural_share: 0.0
    exponent: 1e3
    zoom: [1.0, 1.5]
    blur_pixels: null
    point_share: 0.0
  observation:
    hours: 4
    pointings: 200
    patch: 512
    flattening: null
  batch_size: 4
  steps_per_epoch: 559
  workers: 8
trainer:
  max_epochs: 800
  gradient_clip_val: null
