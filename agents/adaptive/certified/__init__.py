"""The parts of `certified-iv`. docs/proofs/certified-iv.md has the theorem, in these names."""
