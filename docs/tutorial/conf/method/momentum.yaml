_target_: my_paper.method.Momentum
label: Momentum
denoiser: runs/gated
iterations: 50
