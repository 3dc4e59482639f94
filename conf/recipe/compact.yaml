# @package _global_
# `pretrain`, fine-tuned inside the fast solver.
defaults:
  - override /callbacks: none
  - override /model: unrolled
  - override /data: solver

model:
  initial_weights: ???   # The output of recipe=pretrain.
trainer:
  max_epochs: 18
