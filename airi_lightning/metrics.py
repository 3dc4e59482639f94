"""Measures of image fidelity. The first two are the paper's, in dB."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airi_lightning.errors import AiriError

LOG_STRETCH = 1000.0  # The paper's constant. Later papers use others, which moves logSNR by dBs.
_MEDIAN_SIZE = 0.6745  # Of Gaussian noise, over its rms.


def robust_rms(noise: ArrayLike) -> float:
    """From the median size, which a few large values do not raise."""
    return float(np.median(np.abs(noise))) / _MEDIAN_SIZE


def snr(estimate: ArrayLike, truth: ArrayLike) -> float:
    """20 log10(‖truth‖ / ‖truth − estimate‖)."""
    x, reference = np.asarray(estimate, np.float64), np.asarray(truth, np.float64)
    if x.shape != reference.shape:
        raise AiriError(f"cannot score a {x.shape} image against a {reference.shape} truth")
    signal, error = np.square(reference).sum(), np.square(reference - x).sum()
    if signal == 0:
        raise AiriError("cannot score against a truth that is zero everywhere")
    return math.inf if error == 0 else float(10 * np.log10(signal / error))


def rlog(image: ArrayLike, peak: float = 1.0) -> NDArray[np.float64]:
    """The paper's logarithmic scale, with negative pixels clipped first."""
    scaled = np.clip(np.asarray(image, np.float64) / peak, 0, None)
    return np.log10(LOG_STRETCH * scaled + 1) / math.log10(LOG_STRETCH)


def log_snr(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The SNR in logarithmic scale, with both images divided by the truth's peak."""
    peak = float(np.max(np.asarray(truth)))
    if peak <= 0:
        raise AiriError("cannot score against a truth with no positive pixel")
    return snr(rlog(estimate, peak), rlog(truth, peak))


def psnr(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The truth's peak over the rms error, in dB."""
    reference = np.asarray(truth, np.float64)
    return snr(estimate, truth) + 10 * math.log10(reference.max() ** 2 / np.mean(reference**2))


def ssim(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The structural similarity by torchmetrics, with the truth's peak as the range."""
    import torch
    from torchmetrics.functional.image import structural_similarity_index_measure

    x, reference = (torch.tensor(np.asarray(a, np.float64))[None, None] for a in (estimate, truth))
    similarity = structural_similarity_index_measure(
        x, reference, data_range=float(reference.max())
    )
    return float(similarity)  # type: ignore[arg-type]
