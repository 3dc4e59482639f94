#!/usr/bin/env bash
# Train every shipped network. Run it again after an interruption, and it resumes.
# Usage: train_shipped.sh DATABASE.h5 OUTPUT_DIR   (`airi data database` makes the first)
set -euo pipefail
database=$1 output=$2

for recipe in pretrain dncnn-l1 dncnn-l2 unet; do
    airi train "recipe=$recipe" "database=$database" "output=$output/$recipe"
done
for loss in l1 l2; do
    airi train recipe=dncnn-small "model.loss=$loss" "database=$database" "output=$output/small-$loss"
    airi train recipe=stable-dncnn "model.loss=$loss" "database=$database" "output=$output/gentle-$loss" \
        "model.initial_weights=$output/small-$loss"
done
for pair in compact:pretrain guided:compact stable:compact stable-l1:gentle-l1 stable-l2:gentle-l2; do
    recipe=${pair%:*} start=${pair#*:}
    airi train "recipe=$recipe" "database=$database" "output=$output/$recipe" \
        "model.initial_weights=$output/$start"
done
