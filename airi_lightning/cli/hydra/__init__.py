"""Hydra's configs, sweeps and launchers."""
