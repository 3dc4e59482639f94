#!/usr/bin/env bash
# Train a shipped network from nothing, or all of them. Run it again, and it resumes.
# Usage: train_shipped.sh DATABASE.h5 OUTPUT_DIR [NETWORK|all] [OVERRIDE...]
# `airi data database` makes the database. The overrides go to every stage.
set -euo pipefail
database=$1 output=$2 wanted=${3:-all} overrides=("${@:4}")

stage() {
    airi train "recipe=$2" "database=$database" "output=$output/$1" "${@:3}" ${overrides[@]+"${overrides[@]}"}
}

from() { echo "model.initial_weights=$output/$1"; }

network() {
    case $1 in
    unet | dncnn-l1 | dncnn-l2) stage "$1" "$1" ;;
    compact)
        stage pretrain pretrain
        stage compact compact "$(from pretrain)"
        ;;
    guided | stable)
        network compact
        stage "$1" "$1" "$(from compact)"
        ;;
    stable-l1 | stable-l2)
        local loss=${1#stable-} shorter=
        [ "$loss" = l1 ] || shorter=trainer.max_epochs=6
        stage "small-$loss" dncnn-small "model.loss=$loss"
        stage "gentle-$loss" stable-dncnn "model.loss=$loss" "$(from "small-$loss")" $shorter
        stage "$1" "$1" "$(from "gentle-$loss")"
        ;;
    all) for name in guided stable stable-l1 stable-l2 dncnn-l1 dncnn-l2 unet; do network $name; done ;;
    *)
        echo "no shipped network is called $1" >&2
        exit 2
        ;;
    esac
}

network "$wanted"
