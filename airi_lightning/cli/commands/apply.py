"""`airi apply`."""

import argparse
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from airi_lightning.errors import AiriError
from airi_lightning.io.files import existing
from airi_lightning.io.h5parm import GAINS_FILE, read_calibration, read_footprint
from airi_lightning.io.images.fits import is_fits
from airi_lightning.io.ms import copying as ms
from airi_lightning.io.output.ownership import is_table
from airi_lightning.io.uvfits import calibrating as uvfits
from airi_lightning.prediction.applying import Corrector

Original = ms.Original | uvfits.Original


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", help=f"a folder from `airi image`, or its {GAINS_FILE}")
    add("data", help="the Measurement Set or UVFITS file that was imaged; it is only read")
    add("-o", "--output", type=Path, required=True, help="the copy, in the same format")
    add("-q", "--quiet", action="store_true", help="show no progress")


def _gains_in(folder: Path) -> Path:
    if folder.is_dir() and not (folder / GAINS_FILE).exists():
        raise AiriError(
            f"{folder}: has no {GAINS_FILE}, which is written only if the data needed calibrating"
        )
    return folder / GAINS_FILE if folder.is_dir() else folder


def _opened(data: Path) -> AbstractContextManager[Original]:
    if is_table(data):
        return ms.open_original(data)
    if data.is_dir() or not is_fits(data):
        raise AiriError(f"{data}: is not a Measurement Set or UVFITS; if it is packed, unpack it")
    return nullcontext(uvfits.Original(data))


def _imaged_column(data: Path, original: Original, corrector: Corrector) -> str:
    reason = "their times, antennas or channels are not in it"
    for column in original.columns:
        if found := corrector.recognises(original.cells(column, corrector.has_witness)):
            return column
        if found is not None:
            reason = "it holds other values, as if it were calibrated already"
    raise AiriError(f"{data}: the gains were not solved on these data: {reason}")


def run(arguments: argparse.Namespace) -> None:
    gains, data = _gains_in(existing(arguments.folder)), existing(arguments.data)
    calibration, footprint = read_calibration(gains), read_footprint(gains)
    output = arguments.output.expanduser()
    with _opened(data) as original:
        corrector = Corrector(calibration, footprint, original.antennas)
        column = _imaged_column(data, original, corrector)
        original.write(output, column, corrector, corrector.varies_across_band, [gains])
    tally, source = corrector.tally, f" from {column}" * is_table(data)
    if tally["left"]:
        print(
            f"Left {tally['left']:,} samples as they were: their times or windows were not imaged"
        )
    done = f"{tally['corrected']:,} samples calibrated{source}"
    print(f"Wrote {output}: {done}, {tally['flagged']:,} of them flagged")
