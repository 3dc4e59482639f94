defaults:
  - csv

tensorboard: true
