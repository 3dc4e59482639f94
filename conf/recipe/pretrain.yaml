# @package _global_
# The white-noise stage that the shipped `compact` network starts from.
defaults:
  - override /callbacks: none

name: pretrain
trainer:
  max_epochs: 24
