name: compact
width: 32
blocks: 1
gentle: false   # True for forward-backward: it removes only a share of the noise.
