# @package _global_
# `dncnn-small`, made gentle and trained for forward-backward's fixed point.
defaults:
  - override /callbacks: none
  - override /network: gentle
  - override /model: fixed_point
  - override /data: fixed_point

name: stable-dncnn
network:
  inner:
    depth: 9
    width: 24
    dilation: 4
model:
  initial_weights: ???   # The output of recipe=dncnn-small, with the same loss.
trainer:
  max_epochs: 11
