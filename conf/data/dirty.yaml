_target_: airi_lightning.training.datamodules.DirtyImageDataModule
skies:
  sigma: ${sigma}
  database: ${database}
  procedural_share: 0.7
  procedural_count: 600
  exponent: null
  zoom: [1.6, 2.4]        # Procedural tiles have 256 pixels a side.
  blur_pixels: [0.3, 1.0]
  point_share: 0.5
observation:
  array: meerkat
  hours: [1, 2, 4, 8]     # ΔT: one value, or several for one network that serves them all.
  pointings: 8            # For each ΔT.
  isnr_db: 30
  size: 512
  patch: 96
  flattening: 1000        # null for the paper's naturally weighted dirty image.
batch_size: 2
steps_per_epoch: 400
validation_samples: 32
workers: 0
seed: ${seed}
