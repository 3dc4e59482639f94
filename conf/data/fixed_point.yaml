defaults:
  - patches

_target_: airi_lightning.training.solver_data.FixedPointDataModule
skies:
  procedural_count: 1000  # A run sees few patches, and each tile takes time to make.
observed_skies:
  gain: [1.0, 1.0]
  procedural_share: 0.4
  zoom: [0.5, 1.6]          # Sharp skies, since a real one has structure down to the pixel.
  blur_pixels: [0.2, 0.9]
observed_patch: 64
dense_share: 0.9   # Parts of a large sky under a dense array. The rest are of every kind.
patch: 48
batch_size: 2
steps_per_epoch: 200
validation_samples: 24
