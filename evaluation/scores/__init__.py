"""The records of trials, their statistics, and their tables."""
