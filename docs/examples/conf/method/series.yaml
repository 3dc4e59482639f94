_target_: residual_series.reconstruct
label: Residual series
weights: series.pt
stages: 2
