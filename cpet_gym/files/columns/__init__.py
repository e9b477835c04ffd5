"""What a column is, in any format: its place in the header, its role, and what its cells mean."""
