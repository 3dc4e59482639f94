# `airi image --cube` has flags for its settings, and takes only its launcher from Hydra.
defaults:
  - _self_
