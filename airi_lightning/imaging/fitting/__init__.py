"""The first fit, which measures the noise without a denoiser."""
