# @package _global_
# The shipped AIRI-ℓ1: `stable-l2`, trained on in the ℓ1 norm.
defaults:
  - stable-l2

name: stable-l1
seed: 1
model:
  initial_weights: ???   # The output of recipe=stable-l2.
  loss: l1
  learning_rate: 1.5e-3
  log_share: 0.85
trainer:
  max_epochs: 2
