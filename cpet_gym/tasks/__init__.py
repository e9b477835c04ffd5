"""The identification tasks: their rules, observations and environments."""
