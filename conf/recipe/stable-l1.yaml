# @package _global_
# The shipped AIRI-ℓ1. `model.initial_weights` is the output of recipe=stable-dncnn.
defaults:
  - stable-dncnn

name: stable-l1
seed: 1
model:
  loss: l1
  learning_rate: 1.5e-3
  log_share: 0.85
trainer:
  max_epochs: 2
