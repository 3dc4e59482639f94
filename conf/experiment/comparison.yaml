# @package _global_
# Experiment 3: every method against the length of the observation, in quality and time.
name: comparison-${grid}
sweep: ${grids.${grid}}
grids:
  smoke:
    - observation.size=64
    - observation.antennas=24
    - observation.hours=1,2
    - method=airi,airi-l1,airi-l2,usara,sara,wsclean
  cpu:
    - skies=data/skies   # From `airi data skies`.
    - observation.hours=1,2,4,8
    - &methods method=airi,airi-fb-l1,airi-fb-l2,usara,usara-fb,sara,cairi,unet,wsclean,wsclean-natural,wsclean-briggs,wsclean-uniform
  paper:
    - skies=data/skies
    - observation.hours=1,2,4,8
    - observation.pointing=0,1,2,3,4
    - *methods
