# @package _global_
# Experiment 3: every method against the length of the observation, in quality and time.
name: comparison-${grid}
sweep: ${grids.${grid}}
grids:
  smoke:
    - observation.size=64
    - observation.antennas=24
    - observation.hours=1,2
    - method=airi,airi-l1,airi-l2,usara,sara,wsclean,unet
  cpu:
    - procedural_skies=2
    - observation.size=128   # Algorithm 3 takes thousands of iterations.
    - observation.hours=1,2,4,8
    - method=airi,airi-fb-l1,airi-fb-l2,usara,sara,wsclean,unet
  paper:
    - procedural_skies=4
    - observation.hours=1,2,4,8
    - observation.pointing=0,1,2,3,4
    - method=airi,airi-fb-l1,airi-fb-l2,usara,sara,cairi,wsclean,unet
