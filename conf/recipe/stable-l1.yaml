# @package _global_
# AIRI-ℓ1. `model.initial_weights` is the output of recipe=stable-dncnn model.loss=l1.
defaults:
  - stable-sharp

name: stable-l1
model:
  loss: l1
