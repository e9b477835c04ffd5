"""From what a user typed to environments, agents and seeds."""
