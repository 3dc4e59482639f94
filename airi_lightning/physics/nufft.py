"""The measurement operator Φ: a non-uniform FFT between an image and its visibilities."""

import warnings
from functools import cache
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.records import ImageGrid

Backend = Literal["auto", "finufft", "torchkbnufft"]
Complex = NDArray[np.complex128]

_TOLERANCE = 1e-8  # Below float32's rounding, so that a dynamic range of 1e6 survives.
_TORCH_CHUNK = 1 << 18


@cache
def _kaiser_bessel(shape: tuple[int, int], device: torch.device) -> tuple[Any, Any]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.script.*")
        import torchkbnufft

    # The table, not the kernel's width, limits the accuracy: the default gives only 7e-4.
    settings = {"im_size": shape, "table_oversamp": 2**16, "dtype": torch.float64}
    return (
        torchkbnufft.KbNufft(**settings).to(device),
        torchkbnufft.KbNufftAdjoint(**settings).to(device),
    )


class MeasurementOperator:
    """Φ without the w term, in double precision.

    "auto" is finufft on the host, whatever the device. The misfit is a small difference of large
    sums, which torchkbnufft's error of 2e-6 spoils in bright data; only that backend uses `device`.
    """

    def __init__(
        self,
        uvw_wavelengths: NDArray[np.float64],
        grid: ImageGrid,
        device: torch.device | str = "cpu",
        backend: Backend = "auto",
    ) -> None:
        self.shape, self.device = grid.shape, torch.device(device)
        self.omega = grid.frequencies(np.asarray(uvw_wavelengths, np.float64))
        if not np.isfinite(self.omega).all():
            raise AiriError("some uv coordinates are not finite")
        if np.abs(self.omega).max(initial=0) > np.pi * (1 + 1e-9):
            raise AiriError("some baselines are too long for this cell and would alias; shrink it")
        self.backend = "finufft" if backend == "auto" else backend

    def forward(self, image: NDArray[Any]) -> Complex:
        pixels = np.ascontiguousarray(image, np.complex128)
        if self.backend == "finufft":
            return self._plan(2, -1).execute(pixels)
        transform, _ = _kaiser_bessel(self.shape, self.device)
        source = torch.from_numpy(pixels).to(self.device)[None, None]
        omega = torch.from_numpy(self.omega).to(self.device)
        parts = [transform(source, part)[0, 0] for part in omega.split(_TORCH_CHUNK, dim=1)]
        return torch.cat(parts).cpu().numpy()

    def adjoint(self, values: NDArray[Any]) -> Complex:
        samples = np.ascontiguousarray(values, np.complex128)
        if self.backend == "finufft":
            return self._plan(1, +1).execute(samples)
        _, transform = _kaiser_bessel(self.shape, self.device)
        data = torch.from_numpy(samples).to(self.device).split(_TORCH_CHUNK)
        omega = torch.from_numpy(self.omega).to(self.device).split(_TORCH_CHUNK, dim=1)
        parts = (transform(d[None, None], o)[0, 0] for d, o in zip(data, omega, strict=True))
        return sum(parts, torch.zeros((), device=self.device)).cpu().numpy()

    def _plan(self, kind: int, sign: int) -> Any:
        import finufft

        threads = torch.get_num_threads()
        plan = finufft.Plan(kind, self.shape, eps=_TOLERANCE, isign=sign, nthreads=threads)
        plan.setpts(*self.omega)
        return plan
