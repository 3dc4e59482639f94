"""`airi demo`."""

import argparse
from pathlib import Path

from airi_lightning import progress
from airi_lightning.cli.commands.image import image_to_folder
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.io.antennas import read_antennas
from airi_lightning.methods import Airi
from airi_lightning.simulation.observing import simulate
from airi_lightning.simulation.skies import procedural_sky

SKY_SEED = 18


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("outputs", "demo"))
    parser.add_argument("--size", type=int, default=512, help="pixels a side")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def run(arguments: argparse.Namespace) -> None:
    settings, folder = ImagingSettings(size=arguments.size), arguments.output.expanduser()
    print("Observing a procedural radio galaxy with MeerKAT for 4 hours")
    progress.begin("simulating")
    sky = procedural_sky(arguments.size, SKY_SEED)
    image_to_folder(simulate(sky, read_antennas("meerkat")), "airi", Airi(), settings, folder, sky)
    print(f"Open {folder / 'preview.png'}")
