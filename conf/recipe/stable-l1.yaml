# @package _global_
# AIRI-ℓ1. `model.initial_weights` is the output of recipe=dncnn-small model.loss=l1.
defaults:
  - stable-dncnn

name: stable-l1
model:
  loss: l1
