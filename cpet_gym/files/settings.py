"""Read a settings file: an instance, a suite, or the options of a command."""

from __future__ import annotations

import json
import os
import re
import tomllib
import warnings
from collections import Counter
from typing import Any

from cpet_gym.files.formats.text import Text, naming, opened, path_text
from cpet_gym.files.messages import GuessWarning, shown
from cpet_gym.support.errors import InputError

MAX_SETTINGS_BYTES = 1 << 26
"""A larger file is probably a log, given by mistake."""

MAX_DEPTH = 32
"""Lists and tables within each other. A suite needs fewer than ten."""

_TOO_DEEP = f"lists or tables are nested too deeply: the limit is {MAX_DEPTH} levels"
# A string that is never closed matches too, so that no text is scanned twice.
_TOML_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_DEEP_TOML_KEY = re.compile(rf"\.(?:[\w \t-]++\.){{{MAX_DEPTH - 1}}}")


def read_settings(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The table in a TOML or JSON file, in any common encoding and with any line ends.

    A name that ends in `.toml` or `.json` decides the format. Otherwise text that opens with a
    brace is JSON.

    Raises:
        InputError: The file cannot be read. The message names the cause and the line.
    """
    name = path_text(path)
    with naming(name), opened(name) as file:
        source = Text(file, None, "Save the file as UTF-8.")
        data = bytearray()
        for block in source.blocks():
            data += block.data
            if len(data) > MAX_SETTINGS_BYTES:
                raise InputError(f"a settings file may hold at most {MAX_SETTINGS_BYTES >> 20} MB")
        text = data.decode()
        if not text.strip():
            raise InputError("the file is empty")
        suffix = os.path.splitext(name.lower().removesuffix(".gz"))[1]
        is_json = suffix == ".json" or (suffix != ".toml" and text.lstrip().startswith("{"))
        try:
            settings = _from_json(text) if is_json else _from_toml(text)
        except InputError as error:
            guess = " (Windows-1252 was assumed. Save the file as UTF-8.)"
            raise InputError(f"{error}{guess if source.guess else ''}") from None
        except RecursionError:
            raise InputError(_TOO_DEEP) from None
        except ValueError:
            raise InputError("a number has too many digits") from None
        _refuse_deep(settings)
    if source.guess and not repr(settings).isascii():
        warnings.warn(
            f"{name!r}: {source.guess}, so Windows-1252 was assumed. "
            "If names look wrong, save the file as UTF-8.",
            GuessWarning,
            stacklevel=2,
        )
    return settings


def _refuse_deep(settings: dict[str, Any]) -> None:
    """Whatever copies or prints the settings would otherwise run out of stack."""
    level: list[Any] = [settings]
    for _ in range(MAX_DEPTH):
        contents = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for items in contents for item in items if isinstance(item, dict | list)]
    if level:
        raise InputError(_TOO_DEEP)


def _from_toml(text: str) -> dict[str, Any]:
    # The parser's time and memory grow as the square of a key's dots, so those are counted first.
    if _DEEP_TOML_KEY.search(_TOML_STRING_OR_COMMENT.sub("_", text)):
        raise InputError(_TOO_DEEP)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # Before Python 3.14 the position is only in the message.
        cause, _, position = str(error).rpartition(" (at ")
        found = re.match(r"line (\d+)", position)
        line = int(found[1]) if found else text.rstrip().count("\n") + 1
        if cause == "Cannot overwrite a value":
            cause = "the key is given twice"
        raise _syntax_error("TOML", cause, text, line) from None


def _from_json(text: str) -> dict[str, Any]:
    try:
        settings = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        # Python 3.13 points at the comma, and earlier versions at the bracket after it.
        position = error.pos + error.msg.startswith("Illegal trailing comma")
        before = text[:position].rstrip()
        if before.endswith(",") and text[position:].lstrip().startswith(("]", "}")):
            line = before.count("\n") + 1
            raise _syntax_error("JSON", "a comma follows the last item", text, line) from None
        line = min(error.lineno, text.rstrip().count("\n") + 1)
        raise _syntax_error("JSON", error.msg.removesuffix(" at"), text, line) from None
    if not isinstance(settings, dict):
        raise InputError('the top level must be a table, as in {"name": value}')
    return settings


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """`json` by itself keeps a repeated key's last value."""
    for key, times in Counter(key for key, _ in pairs).items():
        if times > 1:
            raise InputError(f"the key {shown(key)} is given twice")
    return dict(pairs)


def _syntax_error(kind: str, cause: str, text: str, line: int) -> InputError:
    content = text.split("\n")[line - 1]
    hint = ""
    odd = re.search("[\u00a0\u200b\u202f−–]", content)
    if re.search("[“”„‘’]", content):
        hint = ' Use straight quotes (").'
    elif odd:
        hint = f" Retype the character {odd[0]!a}, which only looks like a space or a minus."
    return InputError(f"line {line} is not valid {kind} ({cause}): {shown(content.strip())}.{hint}")
