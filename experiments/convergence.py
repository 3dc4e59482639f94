"""Run Algorithm 3 from zero on the reference problem, to its own rule, and follow its scores."""

import argparse

import numpy as np
from torch import Tensor

import airi_lightning as airi
from airi_lightning.cli.process import prepare_process

PRINTED_EVERY = 50

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sky", help="a FITS image of peak 1")
    parser.add_argument("denoiser", nargs="?", default=airi.AiriForwardBackward.denoiser)
    arguments = parser.parse_args()
    prepare_process()
    sky = airi.read_sky(arguments.sky)
    curve: list[list[float]] = []

    def follow(count: int, x: Tensor) -> None:
        curve.append([score(x.cpu().numpy(), sky) for score in (airi.snr, airi.log_snr)])
        if count % PRINTED_EVERY == 0:
            print("{}: {:.2f} / {:.2f}".format(count, *curve[-1]), flush=True)

    method = airi.AiriForwardBackward(denoiser=arguments.denoiser, from_zero=True)
    result = airi.reconstruct(airi.simulate(sky, airi.read_antennas()), method, on_step=follow)
    final = airi.snr(result.model, sky), airi.log_snr(result.model, sky)
    print(f"{result.status} after {result.iterations} iterations and {result.seconds:.0f} s")
    print("SNR / logSNR: {:.2f} / {:.2f} dB".format(*final))
    falls = np.maximum.accumulate(curve) - curve
    print("Largest fall below the best so far: {:.2f} / {:.2f} dB".format(*falls.max(0)))
    print("At iterations {} and {}".format(*falls.argmax(0) + 1))
