_target_: airi_lightning.training.datamodules.DenoisingDataModule
skies:
  sigma: ${sigma}
  database: ${database}
  procedural_share: 0.5   # Of the samples, when there is a database too.
  procedural_count: 2000
  exponent: [1e2, 3e3]    # A number, a range, or null to solve it from sigma.
  zoom: [0.6, 2.2]
  blur_pixels: [0.3, 1.3]
  gain: [0.01, 10.0]      # Varies the peak, so that one network serves every noise level.
  keep_empty: 0.15        # The chance that a patch of empty sky is not drawn again.
  point_share: 0.3        # The chance that a patch gets unresolved sources.
patch: 64
batch_size: 8             # On each device.
steps_per_epoch: 500
validation_samples: 64
workers: 0
seed: ${seed}
