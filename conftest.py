"""A library's warning that it will change fails no test. The run lists such warnings at its end.

Many tests forbid warnings, or compare what a command prints. They are about our own warnings, and
must pass with a version of a library that was released after this one.
"""

import re
import warnings

import pytest

NOTICES = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)
WORDS = r"(?is).*\b(deprecat|future (release|version))"
"""torch and others give such notice as a plain `UserWarning`."""


def is_notice(warning):
    return issubclass(warning.category, NOTICES) or bool(re.match(WORDS, str(warning.message)))


@pytest.fixture(autouse=True)
def notices(monkeypatch):
    """The notices of this test. They are held back from it, and handed to pytest afterwards."""
    held, show = [], warnings._showwarnmsg
    for category in NOTICES:
        warnings.filterwarnings("default", category=category)
    warnings.filterwarnings("default", WORDS)
    with monkeypatch.context() as patch:
        # Every way to record or to print a warning goes through this hook.
        patch.setattr(
            warnings, "_showwarnmsg", lambda w: (held.append if is_notice(w) else show)(w)
        )
        patch.setenv("PYTHONWARNINGS", "ignore::FutureWarning")  # For commands in other processes.
        yield held
    for warning in held:
        show(warning)


class Summary:
    """Lists each notice once, after the tests' results."""

    def __init__(self):
        self.lines = set()

    def pytest_warning_recorded(self, warning_message):
        if is_notice(warning_message):
            first_line = str(warning_message.message).strip().partition("\n")[0]
            self.lines.add(f"{warning_message.filename}:{warning_message.lineno}: {first_line}")

    def pytest_terminal_summary(self, terminalreporter):
        if self.lines:
            terminalreporter.section("libraries that will change", yellow=True)
            terminalreporter.line("\n".join(sorted(self.lines)))


def pytest_configure(config):
    config.pluginmanager.register(Summary())
