# Its length is set to that of the run.
_target_: torch.optim.lr_scheduler.CosineAnnealingLR
eta_min: 0.0
