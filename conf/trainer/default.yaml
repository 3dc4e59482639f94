accelerator: auto    # A CUDA GPU that works, or else the CPU.
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true   # or bf16-mixed, 16-mixed
max_epochs: 10
gradient_clip_val: 0.5
log_every_n_steps: 50
enable_progress_bar: true
