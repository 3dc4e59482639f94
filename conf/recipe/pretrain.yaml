# @package _global_
# The white-noise stage of the shipped `compact` and `stable` networks, before `unrolled`.
defaults:
  - override /callbacks: none

name: pretrain
trainer:
  max_epochs: 24
