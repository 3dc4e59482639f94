# A W&B sweep over the same Hydra configs: `wandb sweep wandb_sweep.yaml`, then `wandb agent ID`.
program: airi
command: ["${program}", train, logger.mode=online, "${args_no_hyphens}"]
method: bayes
metric:
  name: imaging/airi-fb/log_snr
  goal: maximize
parameters:
  model.loss:
    values: [l1, l2]
  model.kappa:
    distribution: log_uniform_values
    min: 0.01
    max: 3.0
