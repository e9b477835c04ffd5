"""Sufficient statistics of pulls, the IV kernel, and the test of instrument strength."""
