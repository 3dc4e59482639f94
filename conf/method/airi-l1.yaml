defaults:
  - airi

label: AIRI-l1 (small DnCNN, fast solver)
denoiser: dncnn-l1
