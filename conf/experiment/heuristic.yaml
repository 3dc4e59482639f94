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
    - skies=data/skies   # From `airi data skies`.
    - method=usara,usara-fb,airi-fb-l1,airi-fb-l2,airi
    - multiple=0.177,0.354,1,2.83
  paper:
    - skies=data/skies
    - observation.hours=4,8
    - observation.pointing=0,1,2,3,4
    - method=usara,usara-fb,airi-fb-l1,airi-fb-l2,airi
    - multiple=0.0884,0.177,0.354,0.707,1,1.41,2.83
