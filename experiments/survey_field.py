"""The catalogue's completeness, purity and flux bias, beside PyBDSF's on WSClean's images.

PyBDSF (`pip install bdsf`) runs in an environment of its own.
"""

import argparse
import subprocess
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from flux_errors import BEAM, RMS, flat_tracks, observed, visibility, with_places
from timing import heading, row

import airi_lightning as airi
from airi_lightning.io.ms.writing import write_ms

SIZE, COUNT = 384, 200
# The array, hours, times and declination, and pixels a shortest fringe.
ARRAYS = {"MeerKAT": (("meerkat", 4, 10, -50), 2.1), "VLA": (("vla-a", 6, 70, 40), 2.8)}
CLEAN = (
    "-niter 100000 -multiscale -multiscale-scales 0,8,16 -auto-mask 4 -auto-threshold 0.5 "
    "-use-wgridder -no-small-inversion"
)
WEIGHTINGS = {"natural": "natural", "Briggs 0.5": "briggs 0.5"}
# With a flat noise and no background, as these images have.
FINDER = """
import sys, bdsf
for image in sys.argv[1:]:
    found = bdsf.process_image(image, rms_map=False, mean_map="zero", thresh="hard",
                               thresh_pix=5, thresh_isl=3, ncores=1, quiet=True)
    found.write_catalog(outfile=image + ".srl", format="fits", catalog_type="srl", clobber=True)
"""
BINS = (4, 5), (5, 7), (7, 10), (10, 20), (20, np.inf)


def field(array: str, seed: int) -> tuple[Table, airi.Observation, airi.ImageGrid]:
    """Peaks run from 2σ up, with N(>S) ∝ S^−0.6. 30% are under a beam wide, and 10% 1 to 3."""
    track, fineness = ARRAYS[array]
    uvw, rng = flat_tracks(*track), np.random.default_rng(seed)
    cell = 1 / (fineness * np.hypot(uvw[:, 0], uvw[:, 1]).max())
    places = rng.uniform(12, SIZE - 12, (COUNT, 2))
    peaks = 2 * rng.uniform(0.015, 1, COUNT) ** (-1 / 0.6)
    widths = BEAM * np.interp(rng.random(COUNT), [0.6, 0.9, 1], [0, 1, 3])
    fluxes, values = [], np.zeros(len(uvw), complex)
    for at, peak, width in zip(places, peaks, widths, strict=True):
        unit = visibility(uvw, cell, at - SIZE // 2, width)
        fluxes.append(peak * RMS / np.abs(unit).mean())
        values += fluxes[-1] * unit
    truth = Table({"place": places, "peak": peaks, "width": widths, "flux_jy": fluxes})
    return truth, observed(uvw, values, rng), airi.ImageGrid((SIZE, SIZE), cell)


def theirs(data: airi.Observation, grid: airi.ImageGrid, folder: Path, python: str) -> Any:
    images = {name: folder / f"{name.split()[0]}-image.fits" for name in WEIGHTINGS}
    if not all(Path(f"{image}.srl").exists() for image in images.values()):
        write_ms(folder / "data.ms", data)
        for name, weighting in WEIGHTINGS.items():
            options = f"{CLEAN} -weight {weighting} -name {name.split()[0]}".split()
            airi.WSClean(preset="natural").run(folder / "data.ms", grid, folder, *options)
        subprocess.run([python, "-c", FINDER, *images.values()], check=True, capture_output=True)
    for name, image in images.items():
        table = Table.read(f"{image}.srl", format="fits", unit_parse_strict="silent")
        table.rename_columns(
            ["RA", "DEC", "Total_flux", "E_Total_flux"],
            ["ra_deg", "dec_deg", "flux_jy", "flux_error_jy"],
        )
        yield f"PyBDSF, {name}", with_places(table, grid)


def matched(truth: Table, table: Table, places: Any) -> Any:
    """For each true source: its peak, if it is alone, and its entry's flux ratio and miss.

    Also the number of entries with no source of their own. The brightest sources choose first.
    """
    apart = np.linalg.norm(truth["place"][:, None] - places, axis=-1)
    between = np.linalg.norm(truth["place"][:, None] - truth["place"], axis=-1)
    alone = (between < 2 * BEAM + truth["width"][:, None] + truth["width"]).sum(1) == 1
    rows, free = [], np.ones(len(table), bool)
    for k in np.argsort(-truth["peak"]):
        j, found = np.where(free, apart[k], np.inf).argmin(), [np.nan, np.nan]
        if apart[k, j] < np.hypot(1.3 * BEAM, truth["width"][k] / 2) and free[j]:
            free[j], flux, error = False, table["flux_jy"][j], table["flux_error_jy"][j]
            found = [flux / truth["flux_jy"][k], (flux - truth["flux_jy"][k]) / error]
        rows.append([truth["peak"][k], alone[k], *found])
    return rows, free.sum(), len(table)


def report(title: str, results: dict[str, list[Any]]) -> None:
    found = [f"Found, {low} to {high}σ" for low, high in BINS]
    biases = [f"Bias, {low} to {high}σ" for low, high in BINS[2:]]
    print(heading(title, "", *found, "False", *biases, "Bias from 7σ", "With blends", "Covered"))
    for name, fields in results.items():
        peak, alone, ratio, miss = np.concatenate([rows for rows, *_ in fields]).T
        within = [(peak >= low) & (peak < high) for low, high in BINS]
        cells = [f"{np.isfinite(ratio[each]).mean():.0%}" for each in within]
        cells += ["{} of {}".format(*np.sum([counts for _, *counts in fields], 0))]
        fair = (alone > 0) & np.isfinite(ratio)
        for each in (*within[2:], peak >= 7):
            own = ratio[each & fair]
            cells += [f"{own.mean() - 1:+.1%} ± {own.std() / len(own) ** 0.5:.1%}"]
        cells += [f"{np.nanmedian(ratio[peak >= 7]) - 1:+.1%}"]
        print(row(name, *cells, f"{np.mean(abs(miss[fair & (peak >= 7)]) < 1):.0%}"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bdsf-python", required=True, help="an interpreter that has PyBDSF")
    parser.add_argument("--folder", type=Path, default=Path("outputs/survey"))
    parser.add_argument("--fields", type=int, default=10, help="for each array")
    parser.add_argument("--seed", type=int, default=2000, help="the first; tuning used lower ones")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", airi.AiriWarning)
    for number, array in enumerate(ARRAYS):
        results = defaultdict(list)
        for seed in arguments.seed + number * arguments.fields + np.arange(arguments.fields):
            folder = arguments.folder / f"{number}-{seed}"
            truth, data, grid = field(array, seed)
            settings = airi.ImagingSettings(size=SIZE, cell_rad=grid.cell_rad, outliers=False)
            airi.write_images(folder / "airi", airi.reconstruct(data, None, settings), data)
            lists = {"airi": with_places(Table.read(folder / "airi/sources.ecsv"), grid)}
            for name, listed in (
                lists | dict(theirs(data, grid, folder, arguments.bdsf_python))
            ).items():
                results[name].append(matched(truth, *listed))
        report(array, results)
