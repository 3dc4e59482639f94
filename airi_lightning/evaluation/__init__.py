"""Simulated cases, their scores and reports."""
