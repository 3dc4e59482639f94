#!/usr/bin/env bash
# The paper's DnCNN-ℓ1 on two nodes of four GPUs. Usage: sbatch train.sbatch DATABASE.h5 OUTPUT_DIR
# SLURM starts the ranks, so --ntasks-per-node must equal trainer.devices.
# At the signal, 90 s before the time limit, the job requeues itself, and it resumes when it restarts.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --signal=SIGUSR1@90
#SBATCH --open-mode=append

srun airi train recipe=paper-l1 trainer=ddp trainer.devices=4 trainer.num_nodes=2 \
    data.batch_size=12 data.workers=6 "database=$1" "output=$2"
