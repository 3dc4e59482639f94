_target_: airi_lightning.training.modules.DenoiserModule
architecture: ${network}
sigma: ${sigma}
loss: l1                # l2, an import path, or a _target_
units: sigma            # or image, the paper's raw values
learning_rate: 3e-3
warmup_steps: 200
halve_every: null       # Epochs. Without it the rate falls linearly to zero.
linear_steps: 1000      # Steps before the final ReLU enters the loss.
averaging: 0.0          # Decay of the weights' moving average; 0 for none.
initial_weights: null   # A shipped network, a weights file or a checkpoint to start from.
kappa: 0.0              # Weight of the Jacobian penalty.
epsilon: 0.05
jacobian_start: 0       # Epochs of training without the penalty.
power_iterations: 10
jacobian_samples: 2     # Patches of each batch that the penalty sees; null for all.
jacobian_patch: 32
