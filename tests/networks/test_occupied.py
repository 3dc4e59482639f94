import numpy as np
import pytest
import torch
from support import blob

import airi_lightning as airi
from airi_lightning import load_denoiser
from airi_lightning.networks import occupied
from airi_lightning.networks.occupied import occupied_blocks, where_occupied

SHAPE = (390, 430)


def planes_of(sky, rng):
    planes = torch.zeros(5, *SHAPE)
    planes[0] = torch.from_numpy(sky + rng.standard_normal(SHAPE))
    return planes


@torch.no_grad()
def test_sources_come_out_as_from_the_whole_image_for_a_share_of_the_work(rng):
    sky = 100 * blob(SHAPE, (100, 300), 6) + 30 * blob(SHAPE, (388, 2), 1)
    sky += 30 * blob(SHAPE, (256, 96), 1) + 1.5 * blob(SHAPE, (300, 300), 8)
    planes, network, seen = planes_of(sky, rng), load_denoiser("guided").network, []

    def counting(batch):
        seen.append(batch[:, 0].numel())
        return network(batch)

    whole, skipping = (
        network(planes[None])[0, 0].numpy(),
        where_occupied(counting, planes)[0].numpy(),
    )
    assert sum(seen) < 0.3 * sky.size
    assert np.abs(skipping - whole)[sky > 1].max() < 0.3
    assert np.linalg.norm(skipping - sky) < 1.02 * np.linalg.norm(whole - sky)


@pytest.mark.parametrize(("level", "low", "high"), [(0, 0, 0.03), (0.4, 0.97, 1)])
def test_noise_is_empty_but_faint_emission_that_fills_the_field_is_not(rng, level, low, high):
    planes = planes_of(np.full(SHAPE, level), rng)
    assert low <= occupied_blocks(planes[0], planes[1]).mean() <= high


@pytest.mark.slow
def test_a_halo_far_under_the_noise_of_a_pixel_is_kept_as_in_the_whole_image(monkeypatch):
    sky = 0.01 * blob((512, 512), (200, 300), 45)
    sky[100, 100], sky[250, 380] = 1, 0.5
    data = airi.simulate(sky, airi.read_antennas(), hours=2, samples_per_hour=30, isnr_db=-15)
    problem = airi.set_up(data, airi.ImagingSettings())
    skipping = airi.solve(problem, airi.Airi()).model
    monkeypatch.setattr(occupied, "_LEAST_SAVING", sky.size)
    whole = airi.solve(problem, airi.Airi()).model
    assert skipping.sum() == pytest.approx(whole.sum(), rel=0.08)
    assert airi.log_snr(skipping, sky) > airi.log_snr(whole, sky) - 2
