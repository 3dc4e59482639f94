comparison:
  _target_: airi_lightning.training.callbacks.ImagingComparison
  cases:
    - {sky: procedural-0, size: 128, hours: 1}
    - {sky: procedural-7, size: 128, hours: 1, pointing: 1}
  baselines: [usara, sara, wsclean]
  iterations: 100   # Of forward-backward.
  every_n_epochs: 1
