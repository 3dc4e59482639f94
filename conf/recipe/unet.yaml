# @package _global_
# The shipped UNet, at a size that one core trains in minutes.
defaults:
  - override /callbacks: none
  - override /network: unet
  - override /model: unet
  - override /data: dirty

network:
  width: 12
  blocks: 1
trainer:
  max_epochs: 6
