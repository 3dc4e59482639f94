"""Databases, datamodules, LightningModules and callbacks."""
