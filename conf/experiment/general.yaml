# @package _global_
# Every method away from the paper's problem: four arrays, faint and bright skies, and points between
# the pixels, with the noise found from the data. Settings are chosen here.
name: general-${grid}
sweep: ${grids.${grid}}
grids:
  smoke:
    - observation.size=64
    - observation=vlba-like,alma-like
    - sky=jet-0,offgrid-0
  cpu:
    - observation.size=128
    - observation=vlba-like,alma-like,vla-short,meerkat-short
    - sky=procedural-0,jet-0,disc-0,survey-0,offgrid-0
    - observation.isnr_db=-5,30
    - method=airi,cairi,airi-fb-short,usara,sara,wsclean-natural,wsclean-briggs,wsclean-uniform
  paper:
    - observation=vlba-like,alma-like,vla-short,meerkat-short
    - sky=procedural-0,jet-0,jet-1,disc-0,disc-1,survey-0,nebula-0,clumps-0,offgrid-0
    - observation.isnr_db=-20,-5,30,60
    - method=airi,cairi,airi-fb,usara,usara-fb,sara,unet,wsclean-natural,wsclean-briggs,wsclean-uniform
