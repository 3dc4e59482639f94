# @package _global_
# Experiment 2: σ and γλ as multiples of the heuristic ν.
name: heuristic-${grid}
sweep: ${grids.${grid}}
grids:
  smoke:
    - observation.size=64
    - observation.antennas=24
    - observation.hours=4,8
    - method=usara,airi
    - multiple=0.354,1
  cpu:
    - procedural_skies=2
    - observation.size=128   # Algorithm 3 takes thousands of iterations.
    - method=usara,airi-fb-l1,airi-fb-l2,airi
    - multiple=0.177,0.354,1,2.83
  paper:
    - procedural_skies=4
    - observation.hours=4,8
    - observation.pointing=0,1,2,3,4
    - method=usara,airi-fb-l1,airi-fb-l2,airi
    - multiple=0.0884,0.177,0.354,0.707,1,1.41,2.83
