# Seven pointings, with dishes so large that it takes all seven to cover 512 pixels.
defaults:
  - meerkat

hours: 2
noise: estimate
dish_m: 50
mosaic: 7
