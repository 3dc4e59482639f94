# @package _global_
# The start of `stable-l1` and `stable-l2`: `dncnn-small`, made gentle and trained for
# forward-backward's fixed point.
defaults:
  - override /callbacks: none
  - override /network: gentle
  - override /model: fixed_point
  - override /data: fixed_point

name: stable-dncnn
network:
  inner:
    depth: 7
    width: 16
    dilation: 4
model:
  initial_weights: ???   # The output of recipe=dncnn-small.
  loss: l2
  learning_rate: 2e-3
  log_share: 0.6
trainer:
  max_epochs: 8
