_target_: airi_lightning.UNet
label: UNet
weights: null
