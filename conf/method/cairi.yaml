_target_: airi_lightning.ConstrainedAiri
label: cAIRI
multiple: ${multiple}
denoiser: null
iterations: null
tolerance: null
seed: null
