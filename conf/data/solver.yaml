defaults:
  - patches

_target_: airi_lightning.training.solver_data.SolverDataModule
observed_skies:
  gain: [0.1, 4.0]
  keep_empty: 0.1
observed_patch: 96
patches_per_sample: 3
batch_size: 1
steps_per_epoch: 200
validation_samples: 24
