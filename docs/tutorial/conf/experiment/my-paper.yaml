# @package _global_
output: runs/comparison
procedural_skies: 3
observation:
  size: 128
metrics: [my_paper.scores.faint_error]
logger:
  mode: disabled
sweep:
  - method=momentum,usara,wsclean
  - multiple=0.25,0.5,1
  - observation.hours=1,4
