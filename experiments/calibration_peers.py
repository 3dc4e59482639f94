"""Self-calibration by `airi image` beside ehtim on VLBI, and WSClean with QuartiCal on MeerKAT.

The peers are no dependencies. Install each in an environment of its own:

    pip install "ehtim==1.3.*" "numpy<2" finufft
    pip install "quartical==0.2.*"

Their default settings scored best with `--seed 32 --all-settings`. Each command gets one thread.
"""

import argparse
import inspect
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from timing import Usage, heading, measured, row

import airi_lightning as airi
from airi_lightning.geometry.grids import Beam, ImageGrid
from airi_lightning.io.images.fits import read_fits_image
from airi_lightning.io.ms.writing import write_ms

Image = NDArray[np.floating]
CASES: dict[str, dict[str, Any]] = {
    "vlba-like": {
        "size": 64,
        "hours": 8,
        "samples_per_hour": 6,
        "gain_amplitude": 0.1,
        "gain_phase_deg": 30,
    },
    "meerkat": {
        "size": 128,
        "hours": 2,
        "samples_per_hour": 10,
        "gain_amplitude": 0.03,
        "gain_phase_deg": 5,
    },
}
# Each peer's default comes first. ehtim's are its regularisers, and the iterations of a last fit
# without blurring. The entropy of 100 is that of its own script.
EHTIM_SETTINGS = [
    ({"simple": 1, "tv": 1, "tv2": 1}, 1000),
    ({"simple": 100, "tv": 1, "tv2": 1}, 1000),
    ({"simple": 1, "tv": 1, "tv2": 1}, 0),
]
# WSClean's masks, in σ, for each round of amplitude and phase after one of phase.
QUARTICAL_SETTINGS = [(5, 4, 3), (5, 4)]
# Without gain errors, it scored 6 dB over "briggs -1" and 12 over "natural" at the natural beam.
WEIGHTING = "briggs 0"


def ehtim_recipe(regularisers: dict[str, float], last_iterations: int) -> None:
    """From data.npz to model.npy. Its source is run by ehtim's Python, so it stands alone.

    The rounds and weights are those of ehtim's imaging.py and of the EHT's pipeline for M87.
    """
    import sys
    import types

    import finufft
    import numpy as np

    class NFFT:
        """ehtim's fast transform is pyNFFT, which pip cannot build. This takes its place."""

        x: np.ndarray
        f: np.ndarray
        f_hat: np.ndarray

        def __init__(self, shape: list[int], count: int, **_: object) -> None:
            self.forward = finufft.Plan(2, tuple(shape), eps=1e-5, isign=-1)
            self.backward = finufft.Plan(1, tuple(shape), eps=1e-5, isign=1)

        def precompute(self) -> None:
            for plan in self.forward, self.backward:
                plan.setpts(*np.ascontiguousarray(2 * np.pi * self.x.T))

        def trafo(self) -> None:
            self.f = self.forward.execute(np.ascontiguousarray(self.f_hat, complex))

        def adjoint(self) -> None:
            self.f_hat = self.backward.execute(np.ascontiguousarray(self.f, complex))

    sys.modules["pynfft"] = sys.modules["pynfft.nfft"] = stand_in = types.ModuleType("pynfft")
    vars(stand_in).update(NFFT=NFFT)
    import ehtim as eh

    given = np.load("data.npz")
    sites = np.zeros(len(given["positions"]), eh.DTARR)
    sites["site"] = [f"A{k}" for k in range(len(sites))]
    sites["x"], sites["y"], sites["z"] = given["positions"].T
    table = np.zeros(len(given["vis"]), eh.DTPOL_STOKES)
    table["t1"], table["t2"] = sites["site"][given["antennas"]]
    for name in "time", "u", "v", "vis":
        table[name] = given[name]
    for name in "sigma", "qsigma", "usigma", "vsigma":
        table[name] = given["sigma"]
    # ehtim 1.3 fails if every time has as many samples, so one is left out.
    raw = eh.obsdata.Obsdata(0.0, 40.0, 1e9, 1e6, table[:-1], sites)
    raw.reorder_tarr_snr()

    size, flux, width = int(given["size"]), float(given["flux"]), float(given["width"])
    # The simulated sky is a point at each pixel, as for the other programs.
    pulse = eh.observing.pulses.deltaPulse2D
    prior = eh.image.make_square(raw, size, size * float(given["cell"]), pulse=pulse)
    prior = prior.add_gauss(flux, (width, width, 0, 0, 0))
    prior = prior.add_gauss(1e-3 * flux, (width, width, 0, width, width))

    final = {"vis": 100, "cphase": 20, "logcamp": 20}
    rounds = [  # The data's weights, the error allowed to each antenna, and what is then solved.
        ({"amp": 0.2, "cphase": 1, "logcamp": 1}, 0.025, "phase"),
        ({"vis": 2, "cphase": 10, "logcamp": 10}, 0.025, "both"),
        (final, 0.01, "both"),
        (final, 0.0, None),
    ]
    data, image = raw, None
    for weights, systematic, solved in rounds:
        imager = eh.imager.Imager(
            data,
            image.blur_circ(raw.res()) if image else prior,
            prior_im=prior,
            flux=flux,
            data_term=weights,
            reg_term=regularisers,
            systematic_noise=systematic,
            norm_reg=True,
            maxit=100,
            ttype="nfft",
        )
        image = imager.make_image_I(niter=3, blur_frac=1, show_updates=False)
        if solved:
            data = eh.selfcal(data, image, method=solved, ttype="nfft", use_grad=solved == "both")
    if last_iterations:
        imager.init_next, imager.maxit_next = image, last_iterations
        image = imager.make_image_I(show_updates=False)
    assert image
    np.save("model.npy", image.imarr()[::-1])


def run_ehtim(python: str, case: airi.Case, settings: object) -> tuple[Image, list[Usage]]:
    """Its Gaussian prior is given the true flux and size, which `airi image` is not told."""
    observation = case.observation()
    data, grid = observation.load(), observation.grid
    assert grid
    assert data.time_s is not None
    spread = np.cov(np.indices(grid.shape).reshape(2, -1), aweights=case.truth.ravel(), ddof=0)
    np.savez(
        "data.npz",
        positions=case.positions,
        antennas=np.array([data.antenna1, data.antenna2]),
        time=(data.time_s - data.time_s.min()) / 3600,
        u=data.uvw_wavelengths[:, 0],
        v=data.uvw_wavelengths[:, 1],
        vis=data.values_jy,
        sigma=data.noise_jy / np.sqrt(2),
        size=case.size,
        cell=grid.cell_rad,
        flux=case.truth.sum(),
        width=grid.cell_rad * np.sqrt(8 * np.log(2) * np.linalg.eigvalsh(spread).max()),
    )
    program = f"{inspect.getsource(ehtim_recipe)}\nehtim_recipe(*{settings})"
    usage = measured([python, "-c", program])
    return np.load("model.npy"), [usage]


def solve_gains(goquartical: str, ms: str, kind: str) -> Usage:
    """One solution for each integration, since gains change in as little as five minutes."""
    options = (
        f"input_ms.path={ms} input_ms.weight_column=WEIGHT input_model.recipe=MODEL_DATA "
        f"solver.terms=[G] solver.iter_recipe=[50] G.type={kind} G.time_interval=1 "
        "output.products=[corrected_data] output.columns=[CORRECTED_DATA] output.overwrite=True "
        "output.log_to_terminal=False dask.threads=1"
    )
    return measured([goquartical, *options.split()])


def clean(wsclean: str, ms: str, grid: ImageGrid, mask: float) -> Usage:
    """It takes CORRECTED_DATA once there is any, and fills MODEL_DATA."""
    options = (
        f"-j 1 -size {grid.shape[1]} {grid.shape[0]} -scale {np.degrees(grid.cell_rad)}deg "
        f"-weight {WEIGHTING} -multiscale -niter 50000 -mgain 0.8 -auto-mask {mask} "
        "-auto-threshold 0.5 -use-wgridder -no-small-inversion"
    )
    return measured([wsclean, *options.split(), ms])


def run_quartical(
    wsclean: str, goquartical: str, grid: ImageGrid, masks: tuple[int, ...]
) -> tuple[Image, list[Usage]]:
    """The mask deepens as the gains improve, so that early models hold no artefacts."""
    shutil.rmtree("copy.ms", ignore_errors=True)
    ms, usages = shutil.copytree("data.ms", "copy.ms"), []
    for mask, kind in [(7, "phase"), *((mask, "diag_complex") for mask in masks)]:
        usages += [clean(wsclean, ms, grid, mask), solve_gains(goquartical, ms, kind)]
    usages.append(clean(wsclean, ms, grid, 3))
    return read_fits_image("wsclean-model.fits").pixels, usages


def warm_quartical(wsclean: str, goquartical: str, grid: ImageGrid) -> None:
    """Its first use of a solver compiles for minutes."""
    ms = shutil.copytree("data.ms", "warm.ms")
    clean(wsclean, ms, grid, 7)
    for kind in "phase", "diag_complex":
        solve_gains(goquartical, ms, kind)


def run_airi(grid: ImageGrid) -> tuple[Image, list[Usage]]:
    options = f"data.ms -o out --size {grid.shape[0]} --cell {np.degrees(grid.cell_rad)}deg"
    usage = measured([sys.executable, "-m", "airi_lightning", "image", *options.split()])
    return read_fits_image("out/model.fits").pixels, [usage]


def registered_snr(model: Image, truth: Image, beam: Beam, grid: ImageGrid) -> float:
    """Both under `beam`, after the one shift and scale that no self-calibration can know."""
    side = 2 * len(truth)
    north, west = np.meshgrid(*[np.fft.fftfreq(side)] * 2, indexing="ij")
    cosine, sine = np.cos(beam.angle_rad), np.sin(beam.angle_rad)
    along = beam.major_rad * (north * cosine - west * sine) / grid.cell_rad
    across = beam.minor_rad * (north * sine + west * cosine) / grid.cell_rad
    taper = np.exp(-(np.pi**2) / np.log(16) * (along**2 + across**2))
    found, wanted = (
        taper * np.fft.fft2(each.astype(float), (side, side)) for each in (model, truth)
    )

    def misfit(shift: NDArray[np.float64]) -> NDArray[np.float64]:
        moved = found * np.exp(-2j * np.pi * (north * shift[0] + west * shift[1]))
        scale = np.vdot(moved, wanted).real / np.vdot(moved, moved).real
        return (scale * moved - wanted).ravel().view(float) / np.linalg.norm(wanted)

    peak = np.unravel_index(np.fft.ifft2(wanted * found.conj()).real.argmax(), found.shape)
    return float(-20 * np.log10(np.linalg.norm(least_squares(misfit, np.array(peak, float)).fun)))


def compare(array: str, options: argparse.Namespace) -> Iterator[str]:
    seed = options.seed
    case = airi.Case(sky=f"jet-{seed}", array=array, isnr_db=35, seed=seed, **CASES[array])
    case = replace(case, oversampling=1.5)
    observation = case.observation()
    grid = observation.grid
    assert grid
    write_ms("data.ms", observation, case.positions, 3600 / case.samples_per_hour)
    run_airi(grid)  # Warms its caches, and fits the beam.
    header = read_fits_image("out/restored.fits").header
    finest = 1 / np.hypot(*observation.load().uvw_wavelengths[:, :2].T).max()
    beams = Beam(*np.radians([header[k] for k in ("BMAJ", "BMIN", "BPA")])), Beam(finest, finest, 0)

    def scored(program: str, model: Image, usages: list[Usage]) -> str:
        scores = (f"{registered_snr(model, case.truth, beam, grid):.1f}" for beam in beams)
        wall_s, cpu_s, _ = np.sum(usages, 0)
        return row(array, program, *scores, f"{model.sum() / case.truth.sum():.3f}", wall_s, cpu_s)

    yield scored("`airi image`", *run_airi(grid))
    count = None if options.all_settings else 1
    if array == "vlba-like":
        for settings in EHTIM_SETTINGS[:count]:
            terms = ", ".join(f"{term} {weight}" for term, weight in settings[0].items())
            name = f"ehtim: {terms}, {settings[1]} last iterations"
            yield scored(name, *run_ehtim(options.ehtim_python, case, settings))
    else:
        programs = options.wsclean, options.goquartical
        warm_quartical(*programs, grid)
        for masks in QUARTICAL_SETTINGS[:count]:
            name = f"WSClean and QuartiCal: {1 + len(masks)} rounds"
            yield scored(name, *run_quartical(*programs, grid, masks))


def parse_options() -> argparse.Namespace:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("--arrays", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seed", type=int, default=31, help="of the sky, the gains and the noise")
    parser.add_argument("--all-settings", action="store_true", help="try each peer's other ones")
    parser.add_argument("--ehtim-python", default="python", help="a Python with ehtim and finufft")
    parser.add_argument("--goquartical", default="goquartical", help="QuartiCal's program")
    parser.add_argument("--wsclean", default="wsclean", help="WSClean's program")
    options = parser.parse_args()
    needs = {"vlba-like": ["ehtim_python"], "meerkat": ["wsclean", "goquartical"]}
    for array in options.arrays:
        for name in needs[array]:
            if not (found := shutil.which(getattr(options, name))):
                flag = "--" + name.replace("_", "-")
                sys.exit(f"{getattr(options, name)}: no such program; {array} needs it as {flag}")
            setattr(options, name, os.path.abspath(found))
    if "vlba-like" in options.arrays:
        probe = [options.ehtim_python, "-c", "import ehtim, finufft"]
        if subprocess.run(probe, capture_output=True).returncode:  # It also warms the caches.
            sys.exit(f"{probe[0]} cannot import ehtim and finufft; vlba-like needs --ehtim-python")
    return options


if __name__ == "__main__":
    arguments = parse_options()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")
    columns = "SNR at the natural beam", "At λ/B", "Flux over the truth", "Wall s", "CPU s"
    print(heading("Self-calibration beside its peers", "Array", "Program", *columns))
    for name in arguments.arrays:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            for line in compare(name, arguments):
                print(line, flush=True)
