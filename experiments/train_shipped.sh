#!/usr/bin/env bash
# Train every shipped network. Run it again after an interruption, and it resumes.
# Usage: train_shipped.sh DATABASE.h5 OUTPUT_DIR   (`airi data database` makes the first)
set -euo pipefail
database=$1 output=$2

for recipe in pretrain dncnn-l1 dncnn-l2 dncnn-small unet; do
    airi train "recipe=$recipe" "database=$database" "output=$output/$recipe"
done
for pair in compact:pretrain guided:compact stable:compact stable-dncnn:dncnn-small \
    stable-l1:stable-dncnn stable-l2:stable-dncnn; do
    recipe=${pair%:*} start=${pair#*:}
    airi train "recipe=$recipe" "database=$database" "output=$output/$recipe" \
        "model.initial_weights=$output/$start"
done
