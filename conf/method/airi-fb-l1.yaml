# The paper's method, with the shipped small DnCNN. `l1.denoiser` names another, such as the
# output of `airi train recipe=paper-l1`.
defaults:
  - airi-fb

label: AIRI-l1 (Algorithm 3)
denoiser: ${l1.denoiser}
from_zero: true
