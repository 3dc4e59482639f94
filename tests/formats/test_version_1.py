"""Files as version 1 wrote them must open for ever. Never regenerate the archive: add another."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from support import relative_error, unpack_stored

from airi_lightning import ARCSEC, load_denoiser, read_visibilities, reconstruct
from airi_lightning.training.database import DatabaseTiles


@pytest.fixture(autouse=True)
def _unpacked(_in_a_scratch_folder):
    unpack_stored("version-1")


@pytest.mark.parametrize("name", ["visibilities.h5", "visibilities.ms"])
def test_visibilities_give_their_source_on_their_grid(name):
    observation = read_visibilities(name)
    assert len(observation.load()) == 150
    assert observation.grid.cell_rad / ARCSEC == pytest.approx(205.1245)
    dirty = reconstruct(observation).dirty
    assert np.unravel_index(dirty.argmax(), dirty.shape) == (5, 9)
    assert dirty.max() == pytest.approx(1, abs=0.01)


def test_an_image_folder_is_predicted(airi):
    unpack_stored("version-1-outputs")
    for name, column in (("image", "OF_FOLDER"), ("image/model.fits", "OF_FILE")):
        done = airi("predict", name, "visibilities.ms", "--column", column)
        assert done.status == 0, done.err
    with pytest.importorskip("casacore.tables").table("visibilities.ms", ack=False) as table:
        assert np.array_equal(table.getcol("OF_FOLDER"), table.getcol("OF_FILE"))
        assert relative_error(table.getcol("OF_FOLDER")[..., 0], table.getcol("DATA")[..., 0]) < 0.1


def test_the_database_gives_its_tile():
    assert DatabaseTiles("database.h5", "train")[0].sum() == pytest.approx(92.56343, rel=1e-5)


@pytest.mark.parametrize(
    "name", ["shelf", "shelf/sigma-0.0002/weights.safetensors", "shelf/sigma-0.0002/last.ckpt"]
)
def test_weights_denoise_as_they_did(name):
    clean = load_denoiser(name)(torch.linspace(0, 1e-3, 64).view(8, 8), 1e-4)
    assert float(clean.sum()) == pytest.approx(0.0328075, rel=1e-5)


def test_a_training_run_resumes(airi):
    settings = "recipe=smoke network=dncnn network.depth=3 network.width=4 logger=csv"
    done = airi("train", *settings.split(), "output=shelf/sigma-0.0001", "trainer.max_epochs=3")
    assert done.status == 0, done.err
    assert json.loads(Path("shelf/sigma-0.0001/run.json").read_text())["epochs_done"] == 3


def test_results_make_their_report(airi):
    assert airi("report", "sweep").status == 0
    (row,) = csv.DictReader(Path("sweep/results.csv").read_text().splitlines())
    assert float(row["snr"]) == pytest.approx(11.84, abs=0.005)
