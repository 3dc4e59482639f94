# @package _global_
# One denoiser for each of the authors' eight levels, each with the exponent that its σ calls for.
name: shelf
data:
  skies:
    exponent: null
    gain: [0.01, 1.0]
sweep:
  - sigma=2.5e-6,5e-6,1e-5,2e-5,4e-5,8e-5,1.6e-4,3.2e-4
