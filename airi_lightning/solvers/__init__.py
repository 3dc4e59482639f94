"""Optimisation algorithms over callables. They know nothing of telescopes or files."""
