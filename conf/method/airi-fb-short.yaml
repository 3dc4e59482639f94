# Forward-backward cut short, for grids that cannot wait for its own rule.
defaults:
  - airi-fb

label: AIRI-FB (200 iterations)
iterations: 200
