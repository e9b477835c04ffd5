"""The error for a run that its surroundings cut short."""


class RunError(RuntimeError):
    """A disk, a worker or a scheduler failed. `cpet` prints the cause and exits with status 3."""
