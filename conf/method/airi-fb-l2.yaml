# The paper's method, with the shipped small DnCNN. `l2.denoiser` names another, such as the
# output of `airi train recipe=paper-l2`.
defaults:
  - airi-fb

label: AIRI-l2 (Algorithm 3)
denoiser: ${l2.denoiser}
from_zero: true
