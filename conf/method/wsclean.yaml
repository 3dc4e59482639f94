_target_: airi_lightning.WSClean
label: WSClean
preset: paper
iterations: null
time_limit_s: null
executable: null
