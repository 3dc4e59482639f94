# @package _global_
# Cases for choosing settings: dense and sparse arrays, gain errors, extended and point sources,
# and dynamic ranges from 1e2 to 1e6.
name: validation-${grid}
sweep: ${grids.${grid}}
grids:
  smoke:
    - observation.size=64
    - observation=sparse
    - sky=points-0
  cpu:
    - observation.size=256
    - observation=meerkat,vla,sparse,gains
    - sky=procedural-0,points-0
    - observation.isnr_db=-10,30,70
  paper:
    - observation=meerkat,vla,sparse,gains
    - sky=procedural-0,procedural-7,procedural-18,points-0
    - observation.isnr_db=-10,10,30,50,70
    - method=airi,usara
