_target_: airi_lightning.training.modules.UNetModule
architecture: ${network}
learning_rate: 1e-3
warmup_steps: 100
halve_every: null
linear_steps: 500
averaging: 0.0
initial_weights: null
