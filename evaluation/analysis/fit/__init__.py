"""Fit a log: the `regression`, its robust variances in `sandwich`, and then the `estimates`."""
