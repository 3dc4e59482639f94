defaults:
  - denoiser

_target_: airi_lightning.training.fixed_point.FixedPointModule
learning_rate: 1e-3
optimizer:
  _target_: pytorch_optimizer.SOAP   # A step costs many iterations, so a costly optimiser pays.
  betas: [0.9, 0.99]
  weight_decay: 0.0
warmup_steps: 20
linear_steps: 0
averaging: 0.99
kappa: 6.0
epsilon: -0.04         # The penalty starts at 1.04, so that it falls on the worst patches.
power_iterations: 6
jacobian_samples: 1
jacobian_patch: null   # On small crops it learns to be contractive near borders alone.
solver_weight: 4.0
log_share: 0.6         # Of the error, on logSNR's scale.
stretch: 88            # Iterations in each step. By default that is a whole solve, from zero.
solves: 1              # Problems in each step.
# Or keep problems under way for many short steps. That is cheaper, but its gradient misses the
# slowest modes, and the network may then learn to leave them undamped.
pool: 1                # Problems under way.
visits: 1              # Stretches before a problem is replaced, on average.
run_up: 0              # Stretches before a problem joins the pool.
memory: 0.0            # The share of the gradient that passes between stretches.
