_target_: airi_lightning.AiriForwardBackward
label: AIRI-FB
multiple: ${multiple}
denoiser: null
iterations: null
tolerance: null
from_zero: null
seed: null
