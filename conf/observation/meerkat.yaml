_target_: airi_lightning.evaluation.cases.Case
size: 512           # Of procedural skies. A file keeps its own.
array: meerkat      # or vla-a, vlba-like, alma-like, or a table
antennas: null      # Thins the array to this many.
hours: 4
pointing: 0         # 0 to 4
isnr_db: 30
gain_error: 0.0
weighting: natural
noise: weights      # The true level. `estimate` finds it as `airi image` does.
tau: null           # Replaces the telescope by white noise of this level.
seed: 0
oversampling: 1.0   # The cell is this many times finer than the longest baseline needs.
samples_per_hour: 100
channels: 1
bandwidth: 0.0      # As a share of the middle frequency: 0.667 is a band of 2:1.
spectral_index: 0.0
index_spread: 0.0   # The standard deviation of a smooth map of it.
dish_m: null        # Adds this dish's primary beam.
mosaic: 1           # The number of pointings.
bands: null         # As `airi image --bands`.
gain_amplitude: 0.0 # The rms of each antenna's log amplitude, which wanders smoothly.
gain_phase_deg: 0.0 # The same for its phase.
spikes: 0.0         # The share of samples that gain 300 times the noise.
weak_antenna: 1.0   # One antenna's gain.
self_cal: auto      # As `airi image --self-cal`.
