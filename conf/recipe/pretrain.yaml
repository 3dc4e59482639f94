# @package _global_
# The white-noise stage that the shipped `compact` and `stable` networks both start from.
name: pretrain
trainer:
  max_epochs: 24
