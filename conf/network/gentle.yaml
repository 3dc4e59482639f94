# Any denoiser, made gentle for forward-backward. Choose it with network@network.inner=NAME.
defaults:
  - /network@inner: dncnn

name: gentle
