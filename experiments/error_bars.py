"""How often the true error lies within the error bars, on validation skies."""

import argparse

import numpy as np

from airi_lightning import Airi
from airi_lightning.evaluation.cases import Case
from airi_lightning.imaging.reconstruct import solve

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("skies", nargs="+", help="FITS images, or procedural-N")
    print("| Sky | Source, 1σ | Source, 2σ | Empty sky, 1σ |\n|---|---|---|---|")
    for k, sky in enumerate(parser.parse_args().skies):
        case = Case(sky=sky, size=256, hours=2, pointing=k % 5)
        result = solve(case.problem(), Airi(), uncertainty_draws=4)
        assert result.uncertainty is not None
        error, source = np.abs(result.model - case.truth), case.truth > 1e-3
        within = [error <= width * result.uncertainty for width in (1, 2)]
        regions = within[0][source], within[1][source], within[0][~source]
        shares = " | ".join(f"{region.mean():.0%}" if region.size else "" for region in regions)
        print(f"| {case.description()['sky']} | {shares} |", flush=True)
