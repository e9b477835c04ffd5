"""Read experiment logs and settings files as people save them.

docs/reference/files.md gives the rules.
"""

from cpet_gym.files.formats import LOG_SUFFIXES
from cpet_gym.files.log import read_log
from cpet_gym.files.messages import GuessWarning
from cpet_gym.files.settings import read_settings

__all__ = ["LOG_SUFFIXES", "GuessWarning", "read_log", "read_settings"]
