# @package _global_
# AIRI-ℓ2. `model.initial_weights` is the output of recipe=dncnn-small model.loss=l2.
defaults:
  - stable-dncnn

name: stable-l2
model:
  loss: l2
