"""From an observation to the planes of its cubes, all on one grid."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from airi_lightning import __version__, plugins, progress
from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import FRAMES
from airi_lightning.geometry.doppler import DATED_S, TOPOCENTRIC, Doppler
from airi_lightning.imaging.cubes.planes import Plane, PlaneImager
from airi_lightning.imaging.cubes.spectral_axes import SpectralAxis
from airi_lightning.imaging.cubes.stored import KEY_LENGTH, PLANES
from airi_lightning.imaging.layout.preparation import prepare
from airi_lightning.imaging.products.outputs import settings_of
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.io.files import fingerprint
from airi_lightning.io.output.ownership import content_hash
from airi_lightning.io.sample_reading import spectral_facts
from airi_lightning.io.sorting import Bin, sort_into_bins
from airi_lightning.methods import method_settings
from airi_lightning.networks.shelves import load_denoiser
from airi_lightning.samples.records import Channel, Observation


class Cube(NamedTuple):
    """A plane is None if it has no data."""

    axis: SpectralAxis
    planes: list[Plane | None]
    rest_frequency_hz: float | None = None


def channels_in(observation: Observation) -> tuple[Channel, ...]:
    """Those that the files list, flagged or not, or else those that the samples are at."""
    if listed := observation.provenance.channels:
        return listed
    hertz = {
        frequency
        for chunk in observation.chunks()
        if chunk.frequency_hz is not None
        for frequency in np.unique(chunk.frequency_hz).tolist()
    }
    found = sorted(hertz) or [observation.frequency_hz]
    return tuple(Channel(0, number, frequency, 0.0) for number, frequency in enumerate(found))


def on_one_grid(
    observation: Observation, settings: ImagingSettings
) -> tuple[Observation, ImagingSettings]:
    """The samples about the image's centre, and settings with the grid that suits all of them."""
    settings = replace(settings, bands=1)
    # Each plane merges the pointings itself, so that its summary lists them all for `predict`.
    prepared = prepare(observation, replace(settings, weighting="natural", taper=None), merge=False)
    grid, centre = prepared.grid, prepared.observation.phase_centre
    fixed = replace(settings, size=grid.shape, cell_rad=grid.cell_rad, centre=centre)
    return prepared.observation, fixed


def _identity(imager: PlaneImager) -> dict[str, Any]:
    """Files count by their content."""

    def by_content(settings: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
        for key, value in settings.items():
            path = Path(os.path.expanduser(value)) if isinstance(value, str) else None
            yield key, content_hash(path) if path and os.path.isfile(path) else value

    denoiser: Any = getattr(imager.method, "denoiser", None)
    stored = isinstance(denoiser, str | os.PathLike)
    return {
        "release": __version__,
        "method": [plugins.name_of(imager.method), plugins.code_hash(imager.method)],
        "method_settings": dict(by_content(method_settings(imager.method))),
        "weights": getattr(load_denoiser(denoiser), "sha256", None) if stored else None,
        "settings": dict(by_content(settings_of(replace(imager.settings, device="auto")))),
        "draws": imager.draws,
    }


def _narrowed(observation: Observation, channels: Sequence[Channel], samples: Bin) -> Observation:
    provenance = replace(observation.provenance, **spectral_facts(channels))
    mean = float(np.unique([channel.frequency_hz for channel in channels]).mean())
    return replace(
        observation, chunks=samples, frequency_hz=mean, provenance=provenance, dropped={}
    )


def require_one_velocity(observation: Observation, axes: list[SpectralAxis]) -> None:
    """In the Earth's frames a line moves from day to day. A simulation's does not."""
    centre, frame = observation.phase_centre, axes[0].planes[0][0].frame
    if observation.grid or frame not in (TOPOCENTRIC, "GEOCENTR") or centre.frame not in FRAMES:
        return
    times = (chunk.time_s for chunk in observation.chunks() if chunk.time_s is not None)
    hours = np.unique([hour for each in times for hour in np.unique(np.rint(each / 3600))])
    dated = 3600 * hours[(3600 * hours > DATED_S[0]) & (3600 * hours < DATED_S[1])]
    drift = np.ptp(Doppler(centre).factors("GEOCENTR", "BARYCENT", dated)) if len(dated) > 1 else 0
    planes = max(drift * axis.frequency_hz(len(axis.planes) - 1) / axis.step_hz for axis in axes)
    if planes > 1:
        raise AiriError(
            f"the Earth's motion moves a line by {planes:.3g} planes between these samples' dates; "
            "regrid them with --frame LSRK, or widen the planes with --cube-width"
        )


def _plane(
    observation: Observation, channels: Sequence[Channel], samples: Bin, identity: Any, folder: Path
) -> Plane:
    own = _narrowed(observation, channels, samples)
    identity = identity | {"pointings": repr(observation.pointings)}
    key = fingerprint([identity, samples.sha256, own.frequency_hz])[:KEY_LENGTH]
    return Plane(own, folder / PLANES / f"{own.frequency_hz / 1e6:.6f}MHz-{key}")


def as_one_plane(
    observation: Observation,
    channels: Sequence[Channel],
    imager: PlaneImager,
    folder: Path,
    temporary: Path,
) -> Plane | None:
    """Of all its samples, which lie in these `channels`."""
    bins = sort_into_bins(observation, {observation.frequency_hz: -1}, temporary)
    return _plane(observation, channels, bins[-1], _identity(imager), folder) if bins else None


def split(
    observation: Observation,
    axes: list[SpectralAxis],
    imager: PlaneImager,
    folder: Path,
    temporary: Path,
) -> list[Cube]:
    """Each plane's samples go to a file in `temporary`, so that the data are read only once."""
    identity = _identity(imager)
    held = [channels for axis in axes for channels in axis.planes]
    numbers = {c.frequency_hz: number for number, channels in enumerate(held) for c in channels}
    if any(numbers[c.frequency_hz] != k for k, channels in enumerate(held) for c in channels):
        raise AiriError(
            "windows of unlike widths share a frequency; choose among them with --windows"
        )
    progress.begin("sorting channels")
    bins = sort_into_bins(observation, numbers, temporary)
    if not bins:
        raise AiriError("the channels to image have no samples left; choose others")
    planes = (
        _plane(observation, channels, bins[k], identity, folder) if k in bins else None
        for k, channels in enumerate(held)
    )
    return [
        Cube(axis, [next(planes) for _ in axis.planes], axis.rest_frequency_hz) for axis in axes
    ]
