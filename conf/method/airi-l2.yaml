defaults:
  - airi

label: AIRI-l2 (small DnCNN, fast solver)
denoiser: dncnn-l2
