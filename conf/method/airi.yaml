_target_: airi_lightning.Airi
label: AIRI
multiple: ${multiple}
denoiser: null
iterations: null
schedule: null   # Changes to the solver's Schedule, as a mapping.
seed: null
