#!/usr/bin/env bash
# The paper's three experiments, and their figures. Further arguments are Hydra overrides, such as a
# launcher. DATABASE, if it is set, names the training database whose samples are drawn.
# `airi data skies` gets their skies.
# Usage: reproduce.sh smoke|cpu|paper OUTPUT_DIR [skies=FOLDER] [hydra/launcher=slurm] ...
set -uo pipefail
grid=$1 output=$2
shift 2

status=0
for experiment in denoising heuristic comparison; do
    airi evaluate "experiment=$experiment" "grid=$grid" "output=$output/$experiment" "$@" || status=1
done
airi figures "$output"/{denoising,heuristic,comparison} ${DATABASE:+--database "$DATABASE"} || status=1
exit $status
