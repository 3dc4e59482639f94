#!/usr/bin/env bash
# The paper's three experiments. Further arguments are Hydra overrides, such as a launcher.
# Usage: reproduce.sh smoke|cpu|paper OUTPUT_DIR [skies=FOLDER] [hydra/launcher=slurm] ...
set -uo pipefail
grid=$1 output=$2
shift 2

status=0
for experiment in denoising heuristic comparison; do
    airi evaluate "experiment=$experiment" "grid=$grid" "output=$output/$experiment" "$@" || status=1
done
exit $status
