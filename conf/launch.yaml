# What a launcher sees: the index of a job that `airi` has already composed.
defaults:
  - _self_
  - override hydra/job_logging: none

task: 0
hydra:
  output_subdir: null
