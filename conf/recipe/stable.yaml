# @package _global_
# The shipped denoiser for `airi-fb`: `guided`, made gentle and trained for the fixed point.
defaults:
  - override /callbacks: none
  - override /network: gentle
  - override /network@network.inner: compact
  - override /model: fixed_point
  - override /data: fixed_point

name: stable
model:
  initial_weights: guided
  loss: l2
trainer:
  max_epochs: 8
