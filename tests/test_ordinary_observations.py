"""Ordinary observations drawn at random give the right flux, position and frequency.

Set AIRI_DRAWS for a longer run.
"""

import json
import math
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from point_skies import REFERENCE_HZ, WIDTH, Source, airy, around, direct_sum, direction

from airi_lightning.io.ms.writing import Layout, Rows, write_rows

tables = pytest.importorskip("casacore.tables")

SIZE, PER_WIDTH = 48, 28


def tracks(rng):
    """Of 9 to 14 dishes within 70 m, as the Earth turns, in metres."""
    count = rng.integers(9, 15)
    places = 35 * rng.uniform(0.15, 1, count) * np.exp(2j * np.pi * rng.random(count))
    first, second = np.triu_indices(count, 1)
    uv = ((places[first] - places[second]) * np.exp(1j * np.linspace(0, 2, 8))[:, None]).ravel()
    tilt = rng.uniform(0.6, 1.5)
    return np.stack([uv.real, uv.imag * np.sin(tilt), -uv.imag * np.cos(tilt)], 1)


def sources(rng):
    """Three apart from each other within the half-power radius, and at times one beyond."""
    turns = rng.random() + (np.arange(3) + rng.uniform(-0.15, 0.15, 3)) / 3
    places = rng.uniform(0.3, 0.45, 3) * np.exp(2j * np.pi * turns)
    fluxes, indices = 10 ** rng.uniform(-1, 0, 3), rng.uniform(-2, 1, 3)
    inside = list(map(Source, places.real, places.imag, fluxes, indices))
    far = 1.63 * np.exp(2j * np.pi * rng.random())  # In the first sidelobe.
    return inside, [Source(far.real, far.imag, 30.0)] * (rng.random() < 0.4)


def observe(rng, sky):
    """Returns the frequencies that are not flagged, over the reference."""
    uvw, count = tracks(rng), rng.choice([1, 3, 6])
    ratios = 1 + rng.choice([0.005, 0.2]) * np.linspace(-1, 1, count) * (count > 1)
    fields = [(0, 0), (0.3, 0.1), (-0.1, -0.3)][: rng.choice([1, 1, 2, 3])]
    blocks, level = [], 10 ** rng.uniform(-2.3, -1.5)
    for number, field in enumerate(fields):
        values = direct_sum(sky, field, uvw, ratios, airy)
        noise = level * np.exp(rng.choice([0, 0.5]) * rng.normal(size=len(values)))
        values += noise[:, None] / math.sqrt(2) * (rng.normal(size=(*values.shape, 2)) @ [1, 1j])
        values[rng.random(len(values)) < rng.choice([0, 0.2])] = 0
        blocks.append(Rows(uvw, values, noise, number))
    centres = [direction(*field) for field in fields]
    write_rows(
        "data.ms",
        Layout(frequencies_hz=ratios * REFERENCE_HZ, centres=centres, dish_m=12.0),
        blocks,
    )
    kept = np.arange(count) >= rng.integers(0, 1 + count // 2)
    with tables.table("data.ms", readonly=False, ack=False) as table:
        flags = table.getcol("FLAG")
        flags |= ~kept[:, None] | (rng.random(flags.shape[:2]) < 0.1)[..., None]
        table.putcol("FLAG", flags)
        table.putcol("DATA", np.where(flags, 1e6, table.getcol("DATA")))
    return ratios[kept]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", sorted({*range(int(os.environ.get("AIRI_DRAWS", 5))), 75, 87, 111})
)
def test_flux_position_and_frequency_are_right(airi, seed):
    rng = np.random.default_rng(seed)
    inside, beyond = sources(rng)
    ratios = observe(rng, inside + beyond)
    grid = "--size", SIZE, "--cell", f"{math.degrees(WIDTH / PER_WIDTH)}deg"
    weighting = "--weighting", rng.choice(["natural", "natural", "briggs"])

    done = airi("image", "data.ms", "-o", "out", "--field", "all", *grid, *weighting)

    assert done.status == 0, done.err
    summary = json.loads(Path("out/summary.json").read_text())
    assert "the weights imply" not in done.err
    ratio = fits.getheader("out/model.fits")["CRVAL3"] / REFERENCE_HZ
    assert ratios.min() - 1e-9 <= ratio <= ratios.max() + 1e-9
    for source in inside:
        patch = around("out/model.fits", source, 3)
        power = around("out/primary_beam.fits", source).item()
        seen = 1 if summary["primary_beam"]["mosaic"] else airy(math.hypot(*source[:2]), ratio)
        flux, noise = source.flux_jy * ratio**source.index * seen, summary["thermal_rms_jy"] / power
        assert patch.sum() == pytest.approx(flux, abs=0.05 * flux + 4 * noise)
        centroid = (np.indices(patch.shape) * patch).sum((1, 2)) / patch.sum()
        assert np.abs(centroid - 3).max() < 0.7  # Half a pixel is the rounding of its place.
