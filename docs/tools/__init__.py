"""Build the manual, and run its examples. CONTRIBUTING.md says how a page marks an example."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
