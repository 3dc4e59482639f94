# submitit's SLURM launcher, set to requeue a job that reaches its time limit.
defaults:
  - submitit_slurm

timeout_min: 720
max_num_timeout: 20
tasks_per_node: 1
cpus_per_task: 8
