_target_: airi_lightning.UNet
label: UNet
weights: ${oc.select:unets.h${observation.hours},null}
