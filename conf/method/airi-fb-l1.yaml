# The paper's setting. Name its network, from `airi train recipe=paper-l1`, in `l1.denoiser`.
defaults:
  - airi-fb

label: AIRI-l1 (Algorithm 3)
denoiser: ${l1.denoiser}
from_zero: true
