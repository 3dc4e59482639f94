# @package _global_
# `pretrain`, fine-tuned inside the fast solver: the start of `compact` and `stable`.
defaults:
  - override /callbacks: none
  - override /model: unrolled
  - override /data: solver

name: unrolled
model:
  initial_weights: ???   # The output of recipe=pretrain.
trainer:
  max_epochs: 18
