from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from support import blob, fourier_matrix, relative_error

from airi_lightning import AiriError, ImageGrid, ObservedSkyDataModule, convolve_with_psf
from airi_lightning.simulation.observing import nyquist_cell, uvw_tracks
from airi_lightning.training import database, dirty_images
from airi_lightning.training.database import DatabaseTiles
from airi_lightning.training.datamodules import DenoisingDataModule, DirtyImageDataModule
from airi_lightning.training.transforms import exponentiate, flatten, random_view, solve_exponent


@pytest.mark.parametrize(("sigma", "a"), [(1e-5, 16371), (1e-4, 1166.6), (1e-3, 68.2)])
def test_the_exponent_is_the_large_root_and_maps_the_floor_to_sigma(sigma, a):
    assert solve_exponent(sigma) == pytest.approx(a, rel=1e-3)
    assert exponentiate(np.float32(1 / 64), a) == pytest.approx(sigma, rel=2e-3)


def test_a_sigma_without_an_exponent_is_refused():
    with pytest.raises(AiriError, match="no exponent"):
        solve_exponent(0.1)


def test_flattening_undoes_exponentiation(rng):
    sky = rng.random(9, np.float32)
    assert exponentiate(flatten(sky, 1e3), 1e3) == pytest.approx(0.999 * sky, rel=1e-4)


def test_patches_carry_noise_of_sigma_whatever_the_workers():
    def first_batch(workers):
        data = DenoisingDataModule({"sigma": 1e-3, "procedural_count": 2}, workers=workers)
        return next(iter(data.train_dataloader()))

    batch = first_batch(0)
    noise = batch.degraded - batch.clean
    assert noise.std() == pytest.approx(1e-3, rel=0.03)
    assert not torch.allclose(noise[0], noise[1], atol=1e-4)
    assert torch.equal(first_batch(2).degraded, batch.degraded)


def test_dirty_images_resemble_their_skies_and_their_noise_follows_the_input_snr():
    def sample(isnr):
        observation = {"array": "meerkat", "hours": 0.1, "pointings": 1, "size": 64, "patch": 64}
        observation |= {"isnr_db": isnr, "flattening": None}
        data = DirtyImageDataModule({"procedural_count": 1, "zoom": (0.25, 0.25)}, observation)
        return data.draw("train", np.random.default_rng(0))

    clean, noisy, noisier = sample(200), sample(30), sample(10)
    assert torch.cosine_similarity(clean.degraded.flatten(), clean.clean.flatten(), 0) > 0.3
    levels = [(pair.degraded - clean.degraded).std() for pair in (noisy, noisier)]
    assert levels[1] / levels[0] == pytest.approx(10, rel=0.01)


def test_the_unets_training_noise_is_that_of_noisy_visibilities(monkeypatch):
    tracks = []
    monkeypatch.setattr(
        dirty_images, "uvw_tracks", lambda *a: tracks.append(uvw_tracks(*a)) or tracks[0]
    )
    skies, observed = (
        {"procedural_count": 1, "zoom": (0.1, 0.1)},
        {"array": "vla-a", "hours": 0.031},
    )
    observed |= {"pointings": 1, "size": 24, "patch": 24}
    quiet, noisy = (DirtyImageDataModule(skies, observed | {"isnr_db": db}) for db in (200, 20))
    pairs = [[d.draw("train", np.random.default_rng(k)) for d in (quiet, noisy)] for k in range(20)]
    uvw, ratios = tracks[0].reshape(-1, 3), []
    matrix = fourier_matrix(uvw, ImageGrid((24, 24), nyquist_cell(uvw)))
    for without, with_noise in pairs:
        data = matrix @ without.clean.numpy().ravel()
        tau = np.sqrt(np.mean(np.abs(data) ** 2)) / 10
        expected = tau * np.sqrt(len(data) / 2) / (matrix.conj().T @ data).real.max()
        found = (with_noise.degraded - without.degraded) / without.degraded.max()
        ratios.append(float(found.square().mean()) / expected**2)
    assert np.mean(ratios) ** 0.5 == pytest.approx(1, abs=0.1)


def test_a_batch_and_its_psfs_are_those_of_each_samples_direct_sum(monkeypatch):
    tracks = []
    monkeypatch.setattr(
        dirty_images, "uvw_tracks", lambda *a: tracks.append(uvw_tracks(*a)) or tracks[-1]
    )
    observed = {"array": "vla-a", "hours": 0.032, "pointings": 1000, "size": 15, "isnr_db": 200}
    data = ObservedSkyDataModule(
        {"procedural_count": 1, "zoom": (0.1, 0.1)}, observed, batch_size=2
    )
    sky, dirty, psf = next(iter(data.train_dataloader()))
    applied = convolve_with_psf(sky, psf)
    assert len(tracks) == len(sky) == 2
    for k, uvw in enumerate(each.reshape(-1, 3) for each in tracks):
        matrix = fourier_matrix(uvw, ImageGrid((15, 15), nyquist_cell(uvw)))
        exact = (matrix.conj().T @ (matrix @ sky[k].numpy().ravel())).real / len(uvw)
        assert relative_error(dirty[k].ravel(), exact) < 1e-4
        assert relative_error(applied[k].ravel(), exact) < 1e-4


def test_prepare_cleans_tiles_and_splits_by_source(airi, rng):
    Path("pictures").mkdir()
    for k in range(4):
        picture = blob((40, 70), (20, 20), 4) + rng.normal(0, 1 / 64, (40, 70)).clip(0)
        Image.fromarray((200 * picture).astype(np.uint8)).save(f"pictures/é {k}.png")
    Path("pictures/broken.png").write_text("not a picture")
    done = airi("prepare", "pictures", "-o", "db.h5", "--tile", 48)
    assert "skipped broken.png" in done.err
    with h5py.File("db.h5") as file:
        train, validation = (set(file[s]["sources"]) for s in ("train", "validation"))
    assert (len(train), len(validation), train & validation) == (3, 1, set())
    tiles = DatabaseTiles("db.h5", "train")
    assert (len(tiles), tiles[0].shape) == (6, (48, 48))
    assert tiles[0].max() > 0.9
    assert tiles[1].std() < 0.003  # Empty sky, whose noise was 0.009.
    assert airi("train", "recipe=smoke", "database=db.h5", "logger=csv").status == 0


def test_prepare_without_pictures_keeps_the_old_database(airi):
    with h5py.File("db.h5", "w") as file:
        file.attrs.update(format="airi-database", version=1)
    old = Path("db.h5").read_bytes()
    airi("prepare", ".", "-o", "db.h5").assert_refused("at least two")
    assert Path("db.h5").read_bytes() == old


def test_a_large_database_gives_the_same_patches_from_the_disk(monkeypatch, rng):
    pixels = rng.random((3, 40, 40), np.float32)
    with h5py.File("db.h5", "w") as file:
        file.attrs.update(format="airi-database", version=1, floor=0.1)
        file.create_dataset("train/tiles", data=pixels, chunks=(1, 40, 40))
    monkeypatch.setattr(database, "_MAPPED_FROM_BYTES", 0)
    tiles = DatabaseTiles("db.h5", "train")
    assert not tiles[0].flags.writeable
    assert np.array_equal(list(tiles), pixels)


@pytest.mark.parametrize("zoom", [0.2, 0.6, 2.2])
def test_a_view_needs_no_more_of_its_tile_than_it_reads(zoom, monkeypatch, rng):
    tile, transform = rng.random((60, 80), np.float32), ndimage.affine_transform

    def of_the_whole(part, matrix, offset, *arguments, **named):
        corner = np.argwhere(tile == part[0, 0])[0]
        return transform(tile, matrix, offset + corner, *arguments, **named)

    found = [random_view(tile, 16, zoom, np.random.default_rng(seed)) for seed in range(30)]
    monkeypatch.setattr(ndimage, "affine_transform", of_the_whole)
    whole = [random_view(tile, 16, zoom, np.random.default_rng(seed)) for seed in range(30)]
    np.testing.assert_allclose(found, whole, atol=1e-6)


def test_the_unets_target_is_the_exponentiated_tile_itself(rng):
    skies = {"dataset": [np.full((16, 16), 0.5)] * 2, "exponent": 100}
    observed = {"array": "vla-a", "hours": 0.03, "pointings": 1, "size": 16, "patch": 16}
    target = DirtyImageDataModule(skies, observed).draw("train", rng).clean
    assert target.numpy() == pytest.approx((100**0.5 - 1) / 100, rel=1e-4)
