_target_: airi_lightning.WSClean
label: WSClean
preset: paper
weighting: null   # natural, uniform or briggs, in place of the preset's.
robust: null
iterations: null
time_limit_s: null
executable: null
