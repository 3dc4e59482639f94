defaults:
  - patches

_target_: airi_lightning.training.solver_data.FixedPointDataModule
skies:
  procedural_count: 1000  # A run sees few patches, and each tile takes time to make.
observed_skies:
  gain: [1.0, 1.0]
observed_patch: 80
dense_share: 0.85   # Parts of a large sky under a dense array. The rest are of every kind.
patch: 48
batch_size: 2
steps_per_epoch: 200
validation_samples: 12
