"""What a column is, in any format: its place in the header, its role, and what its cells mean."""

from cpet_gym.support import moved

__getattr__ = moved.forward(__name__)
