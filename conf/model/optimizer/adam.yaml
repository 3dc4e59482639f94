# With its published constants. The default optimiser has β₂ = 0.99.
_target_: torch.optim.Adam
betas: [0.9, 0.999]
