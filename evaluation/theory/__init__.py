"""What theory says of an instance: its floor, the paper's bounds, and a description."""
