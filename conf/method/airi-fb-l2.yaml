# The paper's setting. Name its network, from `airi train recipe=paper-l2`, in `l2.denoiser`.
defaults:
  - airi-fb

label: AIRI-l2 (Algorithm 3)
denoiser: ${l2.denoiser}
from_zero: true
