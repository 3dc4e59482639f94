# @package _global_
# What `stable-l1` and `stable-l2` share: `stable-dncnn`, taken on with longer solves of sharper
# skies, since a whole image's finest modes are its slowest.
defaults:
  - stable-dncnn

name: stable-sharp
model:
  stretch: 160
  log_share: 0.4
data:
  observed_skies:
    zoom: [0.35, 1.3]
    blur_pixels: [0.1, 0.6]
  steps_per_epoch: 150
trainer:
  max_epochs: 10
