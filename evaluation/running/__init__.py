"""From `evaluate` to trials: the check before a run, the scheduler, and one trial's loop."""
