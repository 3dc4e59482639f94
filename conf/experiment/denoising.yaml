# @package _global_
# Experiment 1: each prior on its own, as a denoiser of white noise.
name: denoising-${grid}
multiple: 1.0
observation:
  tau: 1e-4
sweep: ${grids.${grid}}
grids:
  smoke:
    - observation.size=64
    - method=usara,airi-l1,airi-l2,airi
  cpu:
    - skies=data/skies   # From `airi data skies`.
    - method=usara,airi-l1,airi-l2,airi-fb-l1,airi-fb-l2,airi-fb,airi
  paper:
    - skies=data/skies
    - method=usara,airi-fb-l1,airi-fb-l2,airi-fb,airi
