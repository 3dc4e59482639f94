defaults:
  - _self_
  - method: airi
  - observation: meerkat
  - logger: wandb
  - experiment: null

name: evaluate
output: null         # By default outputs/<name>.
skies: null          # A folder of test skies, or one file. Without it, skies are procedural.
sky: null            # One sky by name. By default all of them.
procedural_skies: 1
multiple: null       # σ or γλ as a multiple of the heuristic ν. By default each method's own.
metrics: null        # Beside snr, log_snr and beam_snr: a list of psnr, ssim, import paths or _target_s.
reference: null      # The label of the method that the others are paired with. By default uSARA, as published if it ran.
objective: log_snr   # The score whose mean a sweeper plug-in optimises.
device: auto
grid: cpu            # Of an experiment: smoke, cpu or paper.
sweep: []
l1:                  # The networks of methods airi-fb-l1 and airi-fb-l2: weights or a shelf.
  denoiser: stable-l1
l2:
  denoiser: stable-l2
unets:               # The weights of method unet for each ΔT. By default the shipped ones.
  h1: null
  h2: null
  h4: null
  h8: null
