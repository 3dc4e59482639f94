"""Procedural skies of the kinds that other arrays observe: jets, discs, surveys and nebulae."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from airi_lightning.simulation.skies import Canvas, Image, log_uniform, point_sources


def _core_and_jet(canvas: Canvas) -> Image:
    """An unresolved core, and a fading, widening jet with knots."""
    rng, size = canvas.rng, canvas.size
    angle, length = rng.uniform(0, 2 * np.pi), rng.uniform(0.35, 1.3)
    direction = np.array([np.sin(angle), np.cos(angle)])
    core = rng.normal(0, 0.04, 2) - rng.uniform(0, 0.5) * length * direction
    y, x = canvas.y - core[0], canvas.x - core[1]
    along = (y * direction[0] + x * direction[1]) / length
    travelled = np.clip(along, 0, None)
    bend, wiggle, cycles = rng.normal(0, 0.2), rng.uniform(0, 0.08), rng.uniform(3, 14)

    def axis(t: Image) -> Image:
        return length * t * (bend * t + wiggle * np.sin(cycles * t))

    across = x * direction[0] - y * direction[1] - axis(travelled)
    width = 0.6 * canvas.pixel + log_uniform(rng, 0.015, 0.15) * length * travelled
    limbs = 1 + rng.choice([0, 0, 2]) * (across / width) ** 2
    fading = np.exp(-rng.uniform(0.5, 6) * travelled - travelled**6) * canvas.pixel / width
    onset = np.exp(-0.5 * (np.clip(along, None, 0) * length / canvas.pixel) ** 2)
    sky = np.exp(-0.5 * (across / width) ** 2) * limbs * fading * onset * canvas.texture()
    for t in rng.random(rng.integers(0, 7)):
        sideways = np.array([-direction[1], direction[0]]) * axis(np.array(t))
        pixels = 0.8 + t * log_uniform(rng, 0.01, 0.08) * size
        knot = canvas.knot(core + t * length * direction + sideways, pixels)
        sky += log_uniform(rng, 0.3, 10) * np.exp(-2 * t) / pixels**1.5 * knot
    return sky + point_sources(size, core[None], np.array([log_uniform(rng, 1, 150)]))


def _disc(canvas: Canvas) -> Image:
    """An inclined disc or ring, with gaps, a lopsided rim or spiral arms."""
    rng, size = canvas.rng, canvas.rng.uniform(0.2, 0.85)
    centre, angle = rng.normal(0, 0.05, 2), rng.uniform(0, np.pi)
    radius = canvas.radius(centre, size, size * rng.uniform(0.3, 1), angle)
    azimuth = np.arctan2(canvas.y - centre[0], canvas.x - centre[1]) - angle
    sky = np.exp(-((1.2 * radius) ** rng.uniform(1.5, 7)))
    sky /= (1 + radius / log_uniform(rng, 0.03, 0.5)) ** rng.uniform(0, 1.6)
    for _ in range(rng.integers(0, 5)):
        ring = np.exp(
            -0.5 * ((radius - rng.uniform(0.15, 0.9)) / log_uniform(rng, 0.02, 0.12)) ** 2
        )
        sky *= 1 + (rng.uniform(-0.95, -0.3) if rng.random() < 0.7 else rng.uniform(0.3, 3)) * ring
    if rng.random() < 0.35:
        sky *= -np.expm1(-((radius / rng.uniform(0.2, 0.8)) ** rng.uniform(3, 8)))
    inner = np.tanh(4 * radius)
    if rng.random() < 0.4:
        sky *= np.exp(rng.uniform(0, 1.5) * inner * np.cos(azimuth - rng.uniform(0, 2 * np.pi)))
    if rng.random() < 0.3:
        phase = 2 * azimuth + rng.normal(0, 6) * np.log(radius + 0.02)
        sky *= np.exp(rng.uniform(0.2, 1.2) * inner * np.cos(phase)) * canvas.texture()
    return sky


def _survey(canvas: Canvas) -> Image:
    """Many unresolved and barely resolved sources, and at times a small galaxy."""
    rng, size = canvas.rng, canvas.size
    count = 1 + int(size**2 * log_uniform(rng, 1e-4, 5e-3))
    fluxes = 10 ** (-rng.uniform(1.5, 4) * rng.random(count) ** rng.uniform(0.4, 1))
    positions, classes = rng.uniform(-0.95, 0.95, (count, 2)), rng.integers(0, 4, count)
    # Half of the fields have sources centred on pixels, as simulations often do.
    if rng.random() < 0.5:
        positions = np.rint((positions + 1) / 2 * (size - 1)) * 2 / (size - 1) - 1
    sky = np.zeros((size, size))
    for k, widest in enumerate((0.6, 1, 1.6, 3)):
        sources = point_sources(size, positions[classes == k], fluxes[classes == k])
        sky += ndimage.gaussian_filter(
            sources, widest * rng.uniform(0.5, 1) * rng.uniform(0.8, 1, 2)
        )
    if rng.random() < 0.6:
        galaxy = canvas.radio_galaxy(rng.uniform(-0.5, 0.5, 2), rng.uniform(0.15, 0.45))
        sky += log_uniform(rng, 0.003, 0.5) * sky.max() * galaxy / galaxy.max()
    return sky


def _nebula(canvas: Canvas) -> Image:
    """Emission that reaches every edge."""
    rng = canvas.rng
    turbulence = canvas.field(rng.uniform(3, 4.5), 1.5, rng.uniform(1, 1.6))
    envelope = 1 + (canvas.radius(rng.normal(0, 0.2, 2), 1, 1, 0) / log_uniform(rng, 0.15, 1)) ** 2
    return np.exp(rng.uniform(0.4, 1.2) * turbulence) * canvas.texture() / envelope**1.5


def _clumps(canvas: Canvas) -> Image:
    """A few smooth or mottled clouds, as in a line channel or a star-forming galaxy."""
    rng, sky = canvas.rng, np.zeros((canvas.size, canvas.size))
    for _ in range(rng.integers(1, 6)):
        length = log_uniform(rng, 0.05, 0.45)
        shape = length, length * rng.uniform(0.35, 1), rng.uniform(0, np.pi)
        sky += log_uniform(rng, 0.1, 1) * canvas.lobe(rng.normal(0, 0.25, 2), *shape)
    return sky * canvas.texture() ** rng.choice([0, 0.5, 1, 2])


SCENES: dict[str, Callable[[Canvas], Image]] = {
    "jet": _core_and_jet,
    "disc": _disc,
    "survey": _survey,
    "nebula": _nebula,
    "clumps": _clumps,
}


def scene(kind: str, size: int, rng: np.random.Generator) -> NDArray[np.float32]:
    """A square sky of peak 1, of one of the kinds in `SCENES`."""
    sky = SCENES[kind](Canvas(size, rng))
    sky = ndimage.gaussian_filter(sky, rng.uniform(0.2, 0.5 if kind == "survey" else 0.9))
    sky /= max(sky.max(), 1e-30)
    return np.where(sky < 1e-7, 0, sky).astype(np.float32)
