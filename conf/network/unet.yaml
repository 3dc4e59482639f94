name: unet
width: 64
blocks: 4
