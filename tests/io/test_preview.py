import numpy as np

from airi_lightning import Beam, ImageGrid
from airi_lightning.io.images.preview import LEFT, SIDE, TOP, Panel, noise_of, sky_sheet


def test_noise_and_a_negative_artefact_show_beside_a_source_of_20_000_sigma(rng):
    residual = rng.normal(0, 1.5e-3, (SIDE, SIDE))
    residual[:32] -= 0.015
    restored = residual.copy()
    restored[256, 256] = 30
    panel = Panel("restored", restored, "Jy/beam", noise=noise_of(residual))
    sheet = sky_sheet([panel], ImageGrid((SIDE, SIDE), 1e-6), Beam(1e-5, 1e-5, 0), None)
    grey = np.asarray(sheet.convert("L"), float)[TOP : TOP + SIDE, LEFT : LEFT + SIDE][::-1]
    assert grey[32:].std() > 8
    assert grey[32:].mean() - grey[:32].mean() > 30
    assert grey[256, 256] == grey.max()
