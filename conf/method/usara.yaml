_target_: airi_lightning.Usara
label: uSARA
multiple: ${multiple}
floor_multiple: null
iterations: null
tolerance: null
reweightings: null
accelerated: null
