"""Wide bands and mosaics: their scores, fluxes and pictures.

Visibilities come from direct sums, or for whole images from finufft, and never from our operators.
Times are of whole commands, in CPU seconds.
"""

import argparse
import json
import math
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import finufft
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from scipy.ndimage import map_coordinates, maximum_filter
from scipy.special import j1

import airi_lightning as airi
from airi_lightning.geometry.directions import SPEED_OF_LIGHT, PhaseCentre
from airi_lightning.io.antennas import read_antennas
from airi_lightning.io.images.fits import read_fits_image
from airi_lightning.io.ms.tables import open_table
from airi_lightning.io.ms.writing import Layout, Rows, write_rows
from airi_lightning.methods.wsclean import PRESETS
from airi_lightning.simulation.observing import uvw_tracks

REFERENCE_HZ, DISH_M = 1e9, 13.5
CENTRE = PhaseCentre(1.0, math.radians(-40))


def baselines_m(hours: float, times: int, longest_m: float = math.inf) -> np.ndarray:
    """MeerKAT's, at times that include both ends."""
    span = hours * times / (times - 1)
    tracks = uvw_tracks(read_antennas(), span, -40, 0, times / span, SPEED_OF_LIGHT)
    return tracks[:, np.linalg.norm(tracks[0], axis=1) < longest_m].reshape(-1, 3)


def noisy(values: np.ndarray, noise_jy: float, rng: np.random.Generator) -> np.ndarray:
    draws = rng.normal(size=values.shape) + 1j * rng.normal(size=values.shape)
    return values + noise_jy / math.sqrt(2) * draws


def cpu_seconds(*command: object, folder: Path) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    single = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([*map(str, command)], cwd=folder, env=single, check=True, stdout=-3)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def image(folder: Path, *arguments: object) -> tuple[dict, dict[str, np.ndarray], float]:
    """The summary, images and CPU seconds of one `airi image`."""
    command = sys.executable, "-m", "airi_lightning", "image", "-q", "-o", "out", *arguments
    seconds = cpu_seconds(*command, folder=folder)
    images = {path.stem: fits.getdata(path).squeeze() for path in (folder / "out").glob("*.fits")}
    return json.loads((folder / "out/summary.json").read_text()), images, seconds


def draw(path: Path, *panels: tuple[str, np.ndarray, dict]) -> None:
    figure = Figure(figsize=(3.5 * len(panels), 3.1), layout="constrained")
    for axes, (title, pixels, style) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        figure.colorbar(axes.imshow(pixels, origin="lower", **{"cmap": "inferno", **style}))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=80)


def galaxy_and_jet(data: Path) -> tuple[np.ndarray, np.ndarray]:
    """A sky of 256² in Jy/pixel, and its spectral index."""
    rows, columns = np.mgrid[:256, :256]
    galaxy = read_fits_image(data / "images/m31.fits").pixels.astype(float).clip(0)
    galaxy = np.pad(galaxy.reshape(128, 2, 128, 2).mean((1, 3)), 64)

    def blob(column: float, row: float, width: float) -> np.ndarray:
        return np.exp(-((columns - column) ** 2 + (rows - row) ** 2) / 2 / width**2)

    rng, jet = np.random.default_rng(3), 8 * blob(99.6, 120.3, 0.6)
    for t in np.linspace(0, 1, 60):
        knot = np.exp(-5 * t + 0.6 * rng.normal()) / (0.6 + 6 * t) ** 2
        jet += knot * blob(100 + 100 * t, 120 + 30 * t * t, 0.6 + 6 * t)
    sky = np.roll(galaxy / galaxy.max(), -50, 0) + np.roll(10 * jet / jet.max(), 60, 0)
    return sky, np.where(rows < 140, -0.7 - (columns - 128) / 150, 0.5 - (columns - 100) / 70)


def wide_band(data: Path, folder: Path, pictures: Path) -> None:
    sky, index = galaxy_and_jet(data)
    ratios, uvw = np.linspace(2 / 3, 4 / 3, 4), baselines_m(1, 40) * [1, 1, 0]
    longest = np.hypot(uvw[:, 0], uvw[:, 1]).max()
    cell = 0.5 * SPEED_OF_LIGHT / (longest * ratios.max() * REFERENCE_HZ)
    for name, alpha in (("flat", 0.0), ("wide", index)):
        rng, values = np.random.default_rng(0), []
        for ratio in ratios:
            u, v, _ = np.pi * uvw.T / longest * ratio / ratios.max()
            exact = finufft.nufft2d2(-v, u.copy(), sky * ratio**alpha + 0j, eps=1e-9, isign=-1)
            values.append(noisy(exact, 5.0, rng))
        layout = Layout(frequencies_hz=ratios * REFERENCE_HZ, centres=[CENTRE])
        write_rows(folder / f"{name}.ms", layout, [Rows(uvw, np.transpose(values), 5.0)])

    def report(name: str, model: np.ndarray, seconds: float) -> None:
        scores = airi.snr(model, sky), airi.log_snr(model / sky.max(), sky / sky.max())
        print("{}: {:.1f} / {:.1f} dB,".format(name, *scores), end=" ")
        print(f"flux {model.sum() / sky.sum():.3f} of the truth, {seconds:.1f} s")

    grid, models = ("--size", 256, "--cell", f"{math.degrees(cell)!r}deg"), []
    for arguments in (("flat.ms", "--bands", 1), ("wide.ms", "--bands", 1), ("wide.ms",)):
        summary, images, seconds = image(folder, *arguments, *grid)
        report(f"{arguments[0]} in {summary['bands']} band(s)", images["model"], seconds)
        models.append(images["model"])
    errors = np.abs(images["spectral_index"] - index)[sky > 0.01 * sky.max()]
    quantiles = np.quantile(errors, [0.5, 0.9, 0.99, 1]).round(3)
    print(f"error of the index above 1% of the peak: median, 90%, 99%, most: {quantiles}")
    joined = "-channels-out 4 -join-channels -fit-spectral-pol 2 -j 1 -no-update-model-required"
    options = [*f"{joined} {PRESETS['natural']}".split(), "-size", 256, 256, "-scale", grid[-1]]
    seconds = cpu_seconds("wsclean", *options, "wide.ms", folder=folder)
    restored, header = read_fits_image(folder / "wsclean-MFS-image.fits")
    area = math.pi / math.log(16) * header["BMAJ"] * header["BMIN"] / header["CDELT2"] ** 2
    report("WSClean, restored", restored / area, seconds)
    log, tint = (
        {"norm": "log", "vmin": 1e-3, "vmax": 10},
        {"cmap": "Spectral_r", "vmin": -1.3, "vmax": 0.7},
    )
    draw(
        pictures / "wide-band.png",
        ("--bands 1, Jy/pixel", models[1].clip(1e-9), log),
        ("default, Jy/pixel", models[2].clip(1e-9), log),
        ("spectral_index.fits", images["spectral_index"], tint),
        ("true index", np.where(np.isnan(images["spectral_index"]), np.nan, index), tint),
    )


def unit_vector(centre: PhaseCentre, east: float = 0.0, north: float = 0.0) -> np.ndarray:
    return axes_at(centre).T @ [east, north, math.sqrt(1 - east**2 - north**2)]


def axes_at(centre: PhaseCentre) -> np.ndarray:
    """Rows of unit vectors: east, north and outwards."""
    (sin_ra, sin_dec), (cos_ra, cos_dec) = (
        f([centre.ra_rad, centre.dec_rad]) for f in (np.sin, np.cos)
    )
    north = [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec]
    return np.array([[-sin_ra, cos_ra, 0], north, [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec]])


def observe_points(
    path: Path,
    sources: np.ndarray,
    offsets: np.ndarray,
    ratios: np.ndarray,
    uvw: np.ndarray,
    noise_jy: float,
    dish_m: float | None,
) -> None:
    """`sources` has rows of east, north, flux and index, and `offsets` those of each field."""
    fields = [unit_vector(CENTRE, *offset) for offset in offsets]
    centres = [PhaseCentre(math.atan2(y, x), math.asin(z)) for x, y, z in fields]
    per_metre, rng, blocks = ratios * REFERENCE_HZ / SPEED_OF_LIGHT, np.random.default_rng(0), []
    for number, centre in enumerate(centres):
        values = np.zeros((len(uvw), len(ratios)), complex)
        for east, north, flux, index in sources:
            direction = axes_at(centre) @ unit_vector(CENTRE, east, north)
            x = np.pi * (dish_m or 0) * per_metre * np.hypot(*direction[:2]) + 1e-9
            phases = 2 * np.pi * np.outer(uvw @ (direction - [0, 0, 1]), per_metre)
            values += flux * ratios**index * (2 * j1(x) / x) ** 2 * np.exp(1j * phases)
        blocks.append(Rows(uvw, noisy(values, noise_jy, rng), noise_jy, number))
    write_rows(
        path, Layout(frequencies_hz=ratios * REFERENCE_HZ, centres=centres, dish_m=dish_m), blocks
    )


def points(data: Path, folder: Path, pictures: Path) -> None:
    cell = 2.5 * airi.ARCSEC
    sources = np.array(
        [[20.3 * cell, -31.4 * cell, 1, -0.7], [-42.5 * cell, 17.2 * cell, 0.5, 0.5]]
    )
    ratios, uvw = np.linspace(2 / 3, 4 / 3, 16), baselines_m(1, 8)
    observe_points(folder / "points.ms", sources, np.zeros((1, 2)), ratios, uvw, 0.005, None)
    for bands in (("--bands", 1), ()):
        summary, _, seconds = image(folder, "points.ms", "--size", 256, "--cell", "2.5asec", *bands)
        thermal = 0.005 / math.sqrt(2 * summary["visibilities"])
        print(f"points in {summary['bands']} band(s): residual", end=" ")
        print(f"{summary['residual_rms_jy'] / thermal:.2f} times thermal, {seconds:.1f} s")
    for point in summary["points"]:
        print(f"  {point['flux_jy']:.5f} Jy, index and curvature {np.round(point['spectrum'], 4)}")


def mosaic(data: Path, folder: Path, pictures: Path) -> None:
    """Points lie anywhere within the half-power radius of some pointing, and six lie on it."""
    half_power = 0.5145 * SPEED_OF_LIGHT / REFERENCE_HZ / DISH_M
    ring, rng = np.exp(1j * np.pi / 3 * np.arange(6)), np.random.default_rng(7)
    fields, places = np.r_[0, half_power * ring], list(2 * half_power * ring)
    while len(places) < 14:
        place = rng.choice(fields) + half_power * rng.random() ** 0.5 * 1j ** (4 * rng.random())
        places += [place] * bool(np.abs(places - place).min() > half_power / 2)
    fluxes, indices = 10 ** rng.uniform(-1, 0, len(places)), rng.normal(-0.7, 0.3, len(places))
    sources = np.stack([np.real(places), np.imag(places), fluxes, indices], 1)
    offsets, grid = np.stack([fields.real, fields.imag], 1), ("--size", 128, "--cell", "110asec")
    for ratios, noise_jy in (([1.0], 0.005), ([1.0], 0.05), (np.linspace(0.8, 1.2, 3), 0.005)):
        uvw = baselines_m(4, 12 // len(ratios), 160)
        observe_points(
            folder / "mosaic.ms", sources, offsets, np.array(ratios), uvw, noise_jy, DISH_M
        )
        summary, images, seconds = image(folder, "mosaic.ms", "--field", "all", *grid)
        exact = 64 + sources[:, 1::-1] * [1, -1] / (110 * airi.ARCSEC)
        pixels = np.rint(exact).astype(int)
        sums = [images["model"][r - 3 : r + 4, c - 3 : c + 4].sum() for r, c in pixels]
        peaks = map_coordinates(np.nan_to_num(images["restored_corrected"]), exact.T, order=5)
        print(f"mosaic in {summary['bands']} band(s), noise {noise_jy} Jy, {seconds:.1f} s")
        faintest = (fluxes * images["primary_beam"][tuple(pixels.T)]).min()
        print(f"  the faintest source is at {faintest / summary['thermal_rms_jy']:.0f} sigma")
        for name, found in (("model", sums), ("corrected image", peaks)):
            errors = np.abs(found / fluxes - 1)
            print(f"  {name}: fluxes within {errors.max():.2%}, median {np.median(errors):.2%}")
    errors = np.abs(images["spectral_index"][tuple(pixels.T)] - indices)
    print(f"  indices within {errors.max():.3f}, median {np.median(errors):.3f}")


def antennae(data: Path, folder: Path, pictures: Path) -> None:
    """Each pointing is also imaged alone, and its peak sought among the mosaic's."""
    path = data / "visibilities/alma_antennae_mosaic.ms.tar.gz"
    summary, images, seconds = image(folder, path, "--field", "all")
    restored, cell = images["restored"], summary["cell_arcsec"]
    print(f"Antennae: {summary['shape']} pixels of {cell:.3f} arcsec, {seconds:.1f} s")
    print(*(f"  {key}: {summary[key]}" for key in ("beam_arcsec", "flux_jy", "warnings")), sep="\n")
    draw(
        pictures / "mosaic.png",
        ("primary_beam.fits", images["primary_beam"], {}),
        ("dirty.fits, Jy/beam", images["dirty"], {}),
        ("restored.fits, Jy/beam", restored, {"norm": PowerNorm(0.5, 0)}),
        ("residual.fits, Jy/beam", images["residual"], {}),
    )
    wcs = WCS(read_fits_image(folder / "out/restored.fits").header, naxis=2)
    peaks = (restored == maximum_filter(restored, 3)) & (restored > 0.1 * restored.max())
    with tarfile.open(path) as archive:
        archive.extractall(folder, filter="data")
    with open_table(ms := folder / "alma_antennae_mosaic.ms") as table:
        fields = np.unique(table.getcol("FIELD_ID"))
    for field in fields:
        options = "-size 128 128 -scale 0.15asec -weight natural -no-update-model-required -j 1"
        cpu_seconds("wsclean", *options.split(), "-field", field, ms, folder=folder)
        dirty, header = read_fits_image(folder / "wsclean-dirty.fits")
        peak = np.unravel_index(dirty.argmax(), dirty.shape)
        where = wcs.world_to_pixel(WCS(header, naxis=2).pixel_to_world(*peak[::-1]))[::-1]
        gap = np.hypot(*(np.argwhere(peaks) - where).T).min() * cell
        if (sigmas := dirty.max() / (1.48 * np.median(np.abs(dirty)))) > 5:
            print(
                f"  field {field}: {sigmas:.1f} sigma, {gap:.2f} arcsec from one of {peaks.sum()}"
            )


def main() -> None:
    parts = {part.__name__: part for part in (wide_band, points, mosaic, antennae)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with images/ and visibilities/")
    parser.add_argument("--pictures", type=Path, default=Path("docs/images"))
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.only:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](arguments.data.absolute(), Path(folder), arguments.pictures)


if __name__ == "__main__":
    main()
