"""Φ, the response S, the convolution K, and A = Σ S†·K·S."""
