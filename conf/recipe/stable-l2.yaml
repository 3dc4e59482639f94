# @package _global_
# AIRI-ℓ2. `model.initial_weights` is the output of recipe=stable-dncnn model.loss=l2.
defaults:
  - stable-sharp

name: stable-l2
model:
  loss: l2
