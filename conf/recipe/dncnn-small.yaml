# @package _global_
# The start of `stable-l1` and `stable-l2`: a DnCNN that one core can call hundreds of times.
defaults:
  - override /callbacks: none
  - override /network: dncnn

name: dncnn-small
network:
  depth: 9
  width: 24
  dilation: 4
model:
  learning_rate: 4e-3
  optimizer:
    _target_: pytorch_optimizer.SOAP
    betas: [0.9, 0.99]
    weight_decay: 0.0
  warmup_steps: 50
  linear_steps: 2000
data:
  patch: 46
  skies:
    gain: [0.003, 0.1]   # `Gentle` will compress the brightest emission to this range.
trainer:
  max_epochs: 6
