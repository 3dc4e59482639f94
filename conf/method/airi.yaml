_target_: airi_lightning.Airi
label: AIRI
multiple: ${multiple}
denoiser: null
iterations: null
seed: null
