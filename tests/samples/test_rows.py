from dataclasses import replace

import numpy as np

from airi_lightning import Observation, Visibilities
from airi_lightning.samples.rows import row_by_row, row_starts


def test_rows_that_chunks_cut_are_handed_over_whole(rng):
    hertz = np.tile([1e9, 2e9, 3e9], 4)
    uvw = rng.standard_normal((4, 3)).repeat(3, 0) * hertz[:, None]
    samples = Visibilities(uvw, np.arange(12) + 0j, np.ones(12), hertz)
    cut = [samples[:1], samples[1:2], samples[2:8], samples[8:]]
    observation = replace(Observation.from_visibilities(samples, 2e9), chunks=lambda: iter(cut))
    chunks = list(row_by_row(observation, lambda chunk: chunk).chunks())
    assert [len(chunk) for chunk in chunks] == [6, 3, 3]
    assert np.flatnonzero(row_starts(Visibilities.concatenate(chunks))).tolist() == [0, 3, 6, 9]
