"""Procedural radio skies: lobes, jets, filaments, shells, point sources and empty sky."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

Image = NDArray[np.float64]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def point_sources(size: int, positions: Image, fluxes: Image) -> Image:
    """Sources at positions from −1 to 1, each shared between its four nearest pixels."""
    image = np.zeros((size, size))
    exact = np.clip((positions + 1) / 2 * (size - 1), 0, size - 1.001)
    corner = exact.astype(int)
    for offset in ((0, 0), (0, 1), (1, 0), (1, 1)):
        share = np.prod(1 - np.abs(exact - corner - offset), axis=1)
        np.add.at(image, tuple((corner + offset).T), share * fluxes)
    return image


class Canvas:
    """Draws components on a square whose coordinates run from −1 to 1."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self.size, self.rng = size, rng
        axis = np.linspace(-1, 1, size)
        self.y, self.x = axis[:, None], axis[None, :]
        self.pixel = 2 / size

    def field(self, slope: float, cycles: float = 2.0, stretch: float = 1.0) -> Image:
        """A unit Gaussian field whose power falls as k^−slope beyond `cycles` per image."""
        n, angle = self.size, self.rng.uniform(0, np.pi)
        ky, kx = fft.fftfreq(n, 1 / n)[:, None], fft.rfftfreq(n, 1 / n)[None, :]
        along = (kx * np.cos(angle) + ky * np.sin(angle)) * stretch
        across = ky * np.cos(angle) - kx * np.sin(angle)
        amplitude = (along**2 + across**2 + cycles**2) ** (-slope / 4)
        white = self.rng.standard_normal((n, n), dtype=np.float32)
        field = fft.irfft2(fft.rfft2(white) * amplitude.astype(np.float32), (n, n))
        return (field - field.mean()) / field.std()

    def texture(self) -> Image:
        """Log-normal mottling crossed by filaments, of mean 1."""
        rng = self.rng
        turbulence = self.field(rng.uniform(2.6, 4.4), rng.uniform(2, 8), rng.uniform(1, 2))
        texture = np.exp(rng.uniform(0.15, 0.9) * turbulence)
        for _ in range(rng.integers(0, 4)):
            sheet = self.field(rng.uniform(4.5, 7), rng.uniform(3, 12), rng.uniform(1, 3))
            ridges = 1 / (1 + (sheet / log_uniform(rng, 0.05, 0.4)) ** 2)
            texture *= 1 + log_uniform(rng, 0.1, 1.2) * ridges * np.exp(self.field(5, 5))
        return texture / texture.mean()

    def radius(self, centre: Image, length: float, width: float, angle: float) -> Image:
        dy, dx = self.y - centre[0], self.x - centre[1]
        along = dx * np.cos(angle) + dy * np.sin(angle)
        across = dy * np.cos(angle) - dx * np.sin(angle)
        return np.hypot(along / length, across / width)

    def lobe(self, centre: Image, length: float, width: float, angle: float) -> Image:
        rng = self.rng
        radius = self.radius(centre, length, width, angle)
        radius *= np.exp(rng.uniform(0.05, 0.25) * self.field(rng.uniform(3.8, 5.5), 3))
        if rng.random() < 0.55:
            body = np.clip(1 - radius**2, 0, None) ** rng.uniform(0.5, 2.5)
        else:
            body = np.exp(-2.5 * radius ** rng.uniform(1.5, 4))
        along = (self.x - centre[1]) * np.cos(angle) + (self.y - centre[0]) * np.sin(angle)
        return body * np.exp(rng.uniform(0, 2) * np.clip(along / length - 0.5, -2, 0.7))

    def knot(self, centre: Image, pixels: float) -> Image:
        rng, length = self.rng, pixels * self.pixel
        radius = self.radius(centre, length, length * rng.uniform(0.4, 1), rng.uniform(0, np.pi))
        return np.exp(-(radius ** rng.uniform(0.8, 2)))

    def jet(self, start: Image, end: Image) -> Image:
        rng, t = self.rng, np.linspace(0, 1, 4 * self.size)
        normal = np.array([[0, 1], [-1, 0]]) @ (end - start)
        wiggle = rng.uniform(0, 0.08) * t * (1 - t) * 4 * np.sin(rng.uniform(2, 14) * t)
        path = start + t[:, None] * (end - start) + wiggle[:, None] * normal
        knots = ndimage.gaussian_filter1d(rng.standard_normal(len(t)), len(t) / 80)
        flux = np.exp(rng.uniform(0.4, 1.4) * knots / knots.std())
        narrow, wide = rng.uniform(0.5, 1.5), log_uniform(rng, 1.5, 6)
        jet = ndimage.gaussian_filter(point_sources(self.size, path, flux * (1 - t)), narrow)
        jet += ndimage.gaussian_filter(point_sources(self.size, path, flux * t), wide)
        return jet / jet.max()

    def radio_galaxy(self, centre: Image, reach: float) -> Image:
        rng, axis = self.rng, self.rng.uniform(0, np.pi)
        sky = np.zeros((self.size, self.size))
        for side in (0, np.pi):
            angle, extent = axis + side + rng.normal(0, 0.15), reach * rng.uniform(0.7, 1)
            direction = np.array([np.sin(angle), np.cos(angle)])
            length, width = extent * rng.uniform(0.35, 0.65), extent * rng.uniform(0.2, 0.5)
            lobe = self.lobe(centre + (extent - length) * direction, length, width, angle)
            tip = centre + extent * rng.uniform(0.7, 0.92) * direction
            for _ in range(rng.integers(0, 4)):
                spot = self.knot(tip + rng.normal(0, 0.07 * extent, 2), log_uniform(rng, 1.5, 12))
                lobe += log_uniform(rng, 0.5, 40) * spot
            sky += rng.uniform(0.4, 1) * lobe * self.texture()
            if rng.random() < 0.7:
                sky += log_uniform(rng, 0.1, 5) * self.jet(centre, tip)
        return sky + point_sources(self.size, centre[None], np.array([log_uniform(rng, 3, 200)]))

    def shell(self) -> Image:
        rng, size = self.rng, self.rng.uniform(0.3, 0.75)
        radius = self.radius(rng.normal(0, 0.08, 2), size, size * rng.uniform(0.7, 1), 0)
        radius *= np.exp(0.07 * self.field(4.5, 3))
        outer, inner = (
            np.sqrt(np.clip(edge**2 - radius**2, 0, None)) for edge in (1, rng.uniform(0.6, 0.95))
        )
        return 3 * (outer - inner) * self.texture() * np.exp(0.7 * self.field(6, 1))

    def cloud(self) -> Image:
        level = self.field(self.rng.uniform(3, 4.5), 1.5) - self.rng.uniform(-1, 0.8)
        cloud = np.expm1(self.rng.uniform(0.8, 2) * np.clip(level, 0, None)) * self.texture()
        return 10 * cloud / max(cloud.max(), 1e-9)


def procedural_sky(size: int = 512, seed: int | tuple[int, ...] = 0) -> NDArray[np.float32]:
    """A non-negative square sky of peak 1. The same size and seed give the same sky."""
    rng = np.random.default_rng(seed)
    canvas = Canvas(size, rng)
    kind = rng.random()
    if kind < 0.65:
        sky = canvas.radio_galaxy(rng.normal(0, 0.04, 2), rng.uniform(0.6, 0.92))
    elif kind < 0.75:
        sky = canvas.shell()
    elif kind < 0.9:
        sky = canvas.cloud()
    else:
        galaxies = [
            log_uniform(rng, 0.05, 1)
            * canvas.radio_galaxy(rng.uniform(-0.6, 0.6, 2), rng.uniform(0.1, 0.4))
            for _ in range(3)
        ]
        sky = np.sum(galaxies, axis=0)
    count = int(log_uniform(rng, 1, 120)) if rng.random() < 0.6 else 0
    fluxes = np.minimum(log_uniform(rng, 0.02, 1) * (rng.pareto(0.9, count) + 1), 100)
    sky = sky + point_sources(size, rng.uniform(-0.97, 0.97, (count, 2)), fluxes)
    sky = ndimage.gaussian_filter(sky, rng.uniform(0.4, 1.0))
    sky /= sky.max()
    sky[sky < 1e-7] = 0
    return sky.astype(np.float32)
