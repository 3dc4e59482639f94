"""UVFITS files."""
