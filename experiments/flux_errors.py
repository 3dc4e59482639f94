"""How often the catalogue's and the regions' 1σ errors cover the truth, over draws of the noise."""

import argparse
import math
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from astropy.wcs import WCS
from scipy.special import j1
from timing import heading, row

import airi_lightning as airi
from airi_lightning.evaluation.arrays import array_positions
from airi_lightning.io.images.fits import sky_cards
from airi_lightning.simulation.observing import uvw_tracks

SIZE, RMS, SPACING = 160, 1e-4, 36
# The array, hours, times, declination, pixels a shortest fringe, and weighting.
OBSERVATIONS = {
    "MeerKAT": ("meerkat", 4, 10, -50, 2.1, "natural"),
    "MeerKAT, Briggs": ("meerkat", 4, 10, -50, 3.0, "briggs"),
    "VLA, 1 h": ("vla-a", 1, 30, 40, 2.8, "natural"),
    "VLBA-like": ("vlba-like", 8, 100, 40, 3.0, "natural"),
}
# The full width in beams, the signal over the noise under a matched filter, and if it is a disc.
KINDS = {
    "Point, 7σ": (0, 7, False),
    "Point, 15σ": (0, 15, False),
    "Point, 300σ": (0, 300, False),
    "0.6 beams, 10σ": (0.6, 10, False),
    "2 beams, 10σ": (2, 10, False),
    "2 beams, 200σ": (2, 200, False),
    "Disc of 5 beams, 20σ": (5, 20, True),
    "Disc of 5 beams, 300σ": (5, 300, True),
    "Nothing": (0, 0, False),
}
BEAM = 3.6  # Pixels: about each observation's.
HERTZ, BAND = 1.4e9, (0.7, 0.9, 1.1, 1.3)
MEASURES = "region", "catalogue", "peak", "place", "size", "index", "Q, U", "region's Q, U"


class Source(NamedTuple):
    kind: str
    row: float
    column: float
    flux_jy: float
    width: float
    alpha: float
    polarised: tuple[float, float]  # Q and U over I.


def visibility(uvw: Any, cell: float, at: Any, width: float, disc: bool = False) -> Any:
    """Of 1 Jy, `at` rows and columns from the centre, and `width` pixels across."""
    x = np.pi * width * cell * np.hypot(uvw[:, 0], uvw[:, 1])
    shape = 2 * j1(x) / x if disc else np.exp(-(x**2) / math.log(16))
    return shape * np.exp(2j * np.pi * cell * (uvw[:, 1] * at[0] - uvw[:, 0] * at[1]))


def flat_tracks(array: str, hours: float, times: int, dec_deg: float) -> Any:
    uvw = uvw_tracks(array_positions(array), hours, dec_deg, 0, times / hours, HERTZ)
    return uvw.reshape(-1, 3) * [1, 1, 0]


def observed(uvw: Any, values: Any, rng: np.random.Generator) -> airi.Observation:
    """With noise that gives the natural image an rms of `RMS`."""
    noise = RMS * math.sqrt(2 * len(uvw))
    values = values + noise * rng.standard_normal(2 * len(uvw)).view(complex) / math.sqrt(2)
    samples = airi.Visibilities(uvw, values, np.full(len(uvw), noise))
    return airi.Observation.from_visibilities(samples, HERTZ)


def with_cross_hands(
    data: airi.Observation, polarised: Any, hertz: Any, rng: np.random.Generator
) -> airi.Observation:
    samples = data.load()
    others = [observed(samples.uvw_wavelengths, each, rng).load().values_jy for each in polarised]
    samples = replace(samples, frequency_hz=hertz, polarised_jy=np.transpose(others))
    return replace(data.holding(samples), correlations=("XX", "YY", "XY", "YX"))


def draw(
    name: str, seed: int, wide: bool
) -> tuple[list[Source], airi.Observation, airi.ImagingSettings]:
    """Sixteen sources on a lattice, in a random order. A `wide` band is polarised too."""
    array, hours, times, dec_deg, fineness, weighting = OBSERVATIONS[name]
    ratios, rng = BAND if wide else (1.0,), np.random.default_rng(seed)
    track = flat_tracks(array, hours, -(-times // len(ratios)), dec_deg)
    uvw, ratio = np.vstack([track * r for r in ratios]), np.repeat(ratios, len(track))
    cell = 1 / (fineness * np.hypot(uvw[:, 0], uvw[:, 1]).max())
    places = SPACING * (np.indices((4, 4)).reshape(2, -1).T - 1.5) + rng.uniform(-1, 1, (16, 2))
    sources, values = [], np.zeros((4, len(uvw)), complex)
    for kind, at in zip(rng.permutation([*KINDS] * 2).tolist(), places, strict=False):
        (beams, snr, disc), index, (q, u) = KINDS[kind], 0.0, (0.0, 0.0)
        if wide:
            index, (q, u) = rng.normal(-0.6, 0.5), rng.normal(0, 0.1, 2)
        unit = visibility(uvw, cell, at, beams * BEAM, disc) * ratio**index
        flux = snr * RMS / math.sqrt(np.mean(np.abs(unit) ** 2))
        values += np.outer([1, q, u, 0], flux * unit)
        down, across = at + SIZE // 2
        sources.append(Source(kind, down, across, flux, beams * BEAM, index, (q, u)))
    settings = airi.ImagingSettings(size=SIZE, cell_rad=cell, weighting=weighting, outliers=False)
    data = observed(uvw, values[0], rng)
    if not wide:
        return sources, data, settings
    return (
        sources,
        with_cross_hands(data, values[1:], HERTZ * ratio, rng),
        replace(settings, stokes="IQU"),
    )


def with_places(table: Table, grid: airi.ImageGrid) -> tuple[Table, Any]:
    """And each entry's row and column."""
    wcs = WCS(sky_cards(grid, airi.PhaseCentre()))
    return table, np.array(wcs.world_to_pixel_values(table["ra_deg"], table["dec_deg"]))[::-1].T


def _polarisation(what: str, entry: Any, source: Source) -> Iterator[Any]:
    for name, fraction in zip("qu", source.polarised, strict=True):
        yield what, entry[f"{name}_jy"], fraction * source.flux_jy, entry[f"{name}_error_jy"]


def _catalogued(listed: Any, place: Any, source: Source, arcsec: float) -> Iterator[Any]:
    yield "catalogue", listed["flux_jy"], source.flux_jy, listed["flux_error_jy"]
    yield "place", place[0], source.row, listed["dec_error_arcsec"] / arcsec
    yield "place", place[1], source.column, listed["ra_error_arcsec"] / arcsec
    if not source.width:
        yield "peak", listed["peak_jy"], source.flux_jy, listed["peak_error_jy"]
    elif not KINDS[source.kind][2]:
        for axis in ("major", "minor"):
            size, error = listed[f"{axis}_arcsec"], listed[f"{axis}_error_arcsec"]
            yield "size", size, source.width * arcsec, error
    if source.alpha and np.isfinite(index := listed["spectral_index"]):
        yield "index", index, source.alpha, listed["spectral_index_error"]
    if "q_jy" in listed.colnames:
        yield from _polarisation("Q, U", listed, source)


def misses(sources: list[Source], result: airi.Reconstruction, folder: Path) -> Iterator[Any]:
    """The kind, what was measured, its miss in stated errors, and that miss over the truth."""
    beam, arcsec = result.beam.major_rad / result.grid.cell_rad, result.grid.cell_rad / airi.ARCSEC
    ratio = result.sky.illumination.reference_hz / HERTZ
    sources = [s._replace(flux_jy=s.flux_jy * ratio**s.alpha) for s in sources]
    radii = [
        s.width / 2 + 1.2 * beam if KINDS[s.kind][2] else 1.6 * math.hypot(s.width, beam)
        for s in sources
    ]
    lines = [f"circle({s.column + 1},{s.row + 1},{r})" for s, r in zip(sources, radii, strict=True)]
    (folder / "own.reg").write_text("\n".join(["image", *lines]))
    table, places = with_places(Table.read(folder / "sources.ecsv"), result.grid)
    for source, entry in zip(
        sources, airi.measure_regions(folder, folder / "own.reg"), strict=True
    ):
        found = [("region", entry["flux_jy"], source.flux_jy, entry["flux_error_jy"])]
        found += _polarisation("region's Q, U", entry, source) if "q_jy" in entry else []
        apart = np.hypot(*(places - (source.row, source.column)).T)
        if source.flux_jy and (near := apart < max(beam, source.width / 2)).any():
            found += _catalogued(table[near.argmax()], places[near.argmax()], source, arcsec)
        for what, value, truth, error in found:
            yield source.kind, what, (value - truth) / error, value / truth - 1 if truth else np.nan


def report(title: str, results: dict[str, list[Any]]) -> None:
    measures = [m for m in MEASURES if any(r[0] == m for rows in results.values() for r in rows)]
    print(heading(title, "", *measures, "region's bias", "catalogue's bias", "catalogued"))
    for name, rows in results.items():
        own = {
            m: np.reshape([each[1:] for each in rows if each[0] == m], (-1, 2)) for m in measures
        }
        covered = [f"{np.mean(abs(v[:, 0]) < 1):.1%}" if len(v) else "" for v in own.values()]
        biases = [
            f"{np.nanmean(own[m][:, 1]):+.1%}" if len(own["place"]) else "" for m in measures[:2]
        ]
        print(row(name, *covered, *biases, f"{len(own['catalogue'])} of {len(own['region'])}"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100, help="shared among the observations")
    parser.add_argument("--seed", type=int, default=1000, help="the first; tuning used 0 to 99")
    parser.add_argument("--wide", action="store_true", help="with spectra and polarisation")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", airi.AiriWarning)
    by_kind: dict[str, list[Any]] = {kind: [] for kind in KINDS}
    by_observation = defaultdict(list)
    for number in range(arguments.draws):
        name = [*OBSERVATIONS][number % len(OBSERVATIONS)]
        sources, observation, settings = draw(name, arguments.seed + number, arguments.wide)
        result = airi.reconstruct(observation, None, settings)
        with tempfile.TemporaryDirectory() as folder:
            airi.write_images(folder, result, observation)
            for kind, *miss in misses(sources, result, Path(folder)):
                by_kind[kind].append(miss)
                by_observation[name].append(miss)
    report("By source", by_kind)
    report("By observation", by_observation)
