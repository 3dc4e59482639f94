_target_: airi_lightning.Sara
label: SARA
floor_multiple: null
iterations: null
tolerance: null
reweightings: null
