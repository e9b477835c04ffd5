"""Families of instances. A family is any function from a numpy generator to an `Instance`."""

from cpet_gym.instances.families import (
    Around,
    Family,
    Levels,
    Nudges,
    Targeting,
    draw,
    generator,
    jump_around,
    membership,
    name_of,
    redrawn,
)

__all__ = [
    "Around",
    "Family",
    "Levels",
    "Nudges",
    "Targeting",
    "draw",
    "generator",
    "jump_around",
    "membership",
    "name_of",
    "redrawn",
]
