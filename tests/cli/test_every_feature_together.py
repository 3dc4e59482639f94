"""Each feature beside each other, each kind of band and each method, against direct sums."""

import json
import math
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from point_skies import REFERENCE_HZ, WIDTH, Source, airy, baselines_m, direct_sum, observed
from support import needs_wsclean

from airi_lightning.methods import METHODS

tables = pytest.importorskip("casacore.tables")

CELL, NOISE_JY = 0.05, 0.01  # Places are in units of WIDTH.
BANDS = {"narrow": [1.0], "wide": np.linspace(0.8, 1.2, 3), "cube": [0.95, 1.05]}
FEATURES = ["mosaic", "mask", "outlier", "w", "negative", "errors", "stokes"]
POINT, NEGATIVE, OUTLIER = (
    Source(0.21, -0.23, 1, -1),
    Source(-0.22, -0.26, -0.5),
    Source(1.63, 0.1, 60),
)
# Points are fitted beside the pixels, so it takes a resolved source to try a method.
STEPS = {-2: 1, -1: 4, 0: 6, 1: 4, 2: 1}
CLOUD = [
    Source(-0.13 + 0.06 * i, 0.22 + 0.06 * j, STEPS[i] * STEPS[j] / 256, 0.5)
    for i, j in product(STEPS, STEPS)
]
REACH = 0.22  # Of the mask and the apertures.
FRACTIONS = [(0.2, -0.05), (-0.1, 0.08), (0.0, 0.03)]
ITERATIONS = {"airi-fb": 30, "usara": 60, "usara-fb": 100, "sara": 60}

# A negative source costs up to nine images, so it is beside few other features that cost much.
MATRIX = [
    "airi narrow mosaic mask outlier w errors stokes",
    "airi narrow outlier negative",
    "airi wide mosaic mask outlier w errors stokes",
    "airi cube mosaic mask outlier w negative errors",
    "airi-fb narrow mask negative stokes",
    "airi-fb wide outlier errors",
    "airi-fb cube mosaic w",
    "cairi narrow mosaic errors",
    "cairi wide w negative",
    "cairi cube mask outlier stokes",
    "usara narrow mask w errors stokes",
    "usara wide mosaic outlier",
    "usara cube negative",
    "usara-fb narrow mask negative",
    "usara-fb wide mosaic w errors",
    "usara-fb cube outlier stokes",
    "sara narrow mosaic negative",
    "sara wide outlier errors",
    "sara cube mask w stokes",
    "unet narrow mosaic outlier stokes",
    "unet wide mask negative",
    "unet cube w errors",
    "wsclean narrow mask outlier stokes",
    "wsclean wide w",
    "wsclean cube negative",
]
REFUSED = {"wsclean narrow mosaic": "cannot image a mosaic", "wsclean narrow errors": "error bars"}


def middle(sources, weights):
    return np.average([source[:2] for source in sources], 0, weights)


class Trial:
    def __init__(self, row):
        self.method, self.band, *self.features = row.split()
        points = [POINT] + [NEGATIVE] * self.has("negative")
        if self.method == "wsclean":  # CLEAN makes a point between pixels up to 11% too bright.
            points = [Source(*np.round(np.divide(p[:2], CELL)) * CELL, *p[2:]) for p in points]
        self.objects = [CLOUD, *([point] for point in points)]
        self.sources = sum(self.objects, []) + [OUTLIER] * self.has("outlier")
        self.fields = [(-0.2, -0.05), (0.2, 0.05)] if self.has("mosaic") else [(0, 0)]
        self.ratios = np.array(BANDS[self.band])
        # WSClean's automatic mask takes high sidelobes for noise, and then misses the cloud.
        self.size, count = (56, 2000) if self.method == "wsclean" else (32, 300)
        self.uvw_m = baselines_m(count, depth_m=2000 if self.has("w") else 0)
        self.north, west = (np.indices((self.size,) * 2) - self.size // 2) * CELL
        self.east = -west
        self.mask = np.any([self.near(each) for each in self.objects], 0)

    def near(self, sources):
        east, north = middle(sources, None)
        return np.hypot(self.east - east, self.north - north) < REACH

    def planes(self, name):
        return fits.getdata(f"out/{name}.fits")[0]

    def polarised(self):
        """The sources of Q, U and V. The cloud is polarised unlike the rest."""
        return [
            [s._replace(flux_jy=s.flux_jy * (cloud if s in CLOUD else rest)) for s in self.sources]
            for cloud, rest in FRACTIONS * self.has("stokes")
        ]

    def has(self, feature):
        return feature in self.features

    def image(self, airi, *options, beam=airy):
        sampling = {"uvw_m": self.uvw_m, "polarised": self.polarised()}
        data = observed(self.sources, self.fields, self.ratios, NOISE_JY, beam, **sampling)
        fits.writeto("mask.fits", self.mask.astype(np.uint8))
        options += ("--size", self.size, "--cell", f"{math.degrees(CELL * WIDTH)}deg")
        options += ("--cube",) * (self.band == "cube")
        options += ("--mask", "mask.fits") * self.has("mask")
        options += ("--stokes", "IQUV") * self.has("stokes")
        options += ("--uncertainty", 1) * self.has("errors")
        options += ("--iterations", ITERATIONS.get(self.method)) * (self.method in ITERATIONS)
        return airi("image", data, "-o", "out", "--field", "all", "--method", self.method, *options)

    def seen(self, source, ratio):
        """A mosaic's model is of the sky itself, and one pointing's is of the sky in its beam."""
        beam = 1 if self.has("mosaic") else airy(math.hypot(*source[:2]), ratio)
        return source.flux_jy * ratio**source.index * beam

    def summed(self, sources, beam=airy):
        return np.vstack(
            [direct_sum(sources, f, self.uvw_m, self.ratios, beam) for f in self.fields]
        )

    def summed_model(self):
        """Of the pixels of model.fits, if they have no spectrum, and of the true outlier."""
        sums, beam = [], airy if self.has("mosaic") else None
        for model in self.planes("model"):
            pixels = (each[model != 0] for each in (self.east, self.north, model))
            sums.append(self.summed(list(map(Source, *pixels)), beam))
        own = np.stack([s[:, k] for k, s in enumerate(sums)], 1) if len(sums) > 1 else sums[0]
        return own + self.summed([OUTLIER] * self.has("outlier"))


def predicted(airi):
    """Stokes I, and then Q, U and V if the data have four correlations."""
    done = airi("predict", "out", "data.ms")
    assert done.status == 0, done.err
    with tables.table("data.ms", ack=False) as table:
        xx, *cross, yy = np.moveaxis(table.getcol("MODEL_DATA"), -1, 0) / 2
    return [xx + yy, *([xx - yy, sum(cross), (cross[0] - cross[1]) / 1j] if cross else [])]


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def assert_right_sources(trial, share):
    """Fluxes to that share, and positions to that share of a beam, which is 2.5 pixels."""
    summary = json.loads(Path("out/summary.json").read_text())
    entries = summary.get("planes", [summary])
    for model, entry in zip(trial.planes("model"), entries, strict=True):
        for sources in trial.objects:
            fluxes = [trial.seen(each, entry["reference_hz"] / REFERENCE_HZ) for each in sources]
            found = model * trial.near(sources)
            assert found.sum() == pytest.approx(sum(fluxes), rel=share)
            place = [np.average(axis, weights=found) for axis in (trial.east, trial.north)]
            assert place == pytest.approx(middle(sources, fluxes), abs=2.5 * CELL * share)


def cases(rows):
    return [pytest.param(row, marks=needs_wsclean if "wsclean" in row else ()) for row in rows]


def test_the_matrix_holds_every_pair():
    held = {pair for row in [*MATRIX, *REFUSED] for pair in combinations(row.split(), 2)}
    wanted = {*product(METHODS, [*BANDS, *FEATURES]), *product(BANDS, FEATURES)}
    assert held >= wanted | {*combinations(FEATURES, 2)}


@pytest.mark.slow
@pytest.mark.parametrize("row", cases(MATRIX))
def test_fluxes_positions_and_predictions_are_right(airi, row):
    trial = Trial(row)
    done = trial.image(airi)
    assert done.status == 0, done.err
    if trial.has("mask"):
        assert not trial.planes("model")[:, ~trial.mask].any()
    if trial.has("errors"):
        errors = trial.planes("uncertainty")
        assert np.isfinite(errors).all()
        assert (errors[:, trial.near(CLOUD)].max(1) > 0).all()
    if trial.method == "unet":  # It knows only the paper's MeerKAT, and has to say so.
        assert "do not trust its image" in done.err
    else:
        assert_right_sources(trial, 0.1 if trial.method == "wsclean" else 0.02)
    total, *others = predicted(airi)
    if trial.method != "unet":
        for found, sources in zip(others, trial.polarised(), strict=True):
            assert rms(found - trial.summed(sources)) < NOISE_JY
    if trial.method in ("unet", "wsclean"):  # Their models have no spectrum, and fit less well.
        assert rms(total - trial.summed_model()) < NOISE_JY
    else:
        assert rms(total - trial.summed(trial.sources)) < NOISE_JY
        assert "the weights imply" not in done.err
        assert "does not fit" not in done.err
        assert "reaches the edge" not in done.err


def test_a_cube_of_fields_without_a_beam_is_predicted_into_them_all(airi):
    trial = Trial("airi cube mosaic")
    done = trial.image(airi, "--primary-beam", "off", beam=None)
    assert done.status == 0, done.err
    assert rms(predicted(airi)[0] - trial.summed(trial.sources, None)) < NOISE_JY


@pytest.mark.parametrize("row", REFUSED)
def test_what_wsclean_cannot_do_is_refused(airi, row):
    Trial(row).image(airi).assert_refused(REFUSED[row])
    assert not Path("out/model.fits").exists()
