defaults:
  - _self_
  - network: compact
  - model: denoiser
  - model/loss: null
  - model/optimizer: null
  - model/scheduler: null
  - data: patches
  - trainer: default
  - callbacks: comparison
  - logger: wandb
  - recipe: null
  - experiment: null   # One of your own, from --config-dir.

name: ${oc.select:network.name,network}
output: null    # By default outputs/train/<name>-<hash of the settings>.
seed: 0
sigma: 1e-4     # The training noise for a peak of 1: the heuristic ν of the data in mind.
multiple: 1.0   # Multiplies sigma.
database: null  # From `airi prepare`. Without one, skies are procedural.
keep_best: null # A logged score, such as val/log_snr or imaging/airi/log_snr. Else the last epoch.
keep_best_mode: null     # max or min, for a score whose name does not tell.
objective: val/log_snr   # The logged score that a sweeper plug-in optimises.
sweep: []
