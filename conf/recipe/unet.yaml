# @package _global_
# The shipped UNet, at a size that one core trains in minutes.
defaults:
  - override /callbacks: none
  - override /network: unet
  - override /model: unet
  - override /data: dirty

network:
  width: 16
  blocks: 1
model:
  learning_rate: 1.5e-3
data:
  observation:
    patch: 160
trainer:
  max_epochs: 14
