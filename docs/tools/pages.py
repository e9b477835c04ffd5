"""Find the examples of a Markdown page, and the output that it shows for each."""

from __future__ import annotations

import re
import textwrap
from dataclasses import dataclass, field
from pathlib import Path

from docs.tools import ROOT

MARKS = ("file", "short", "check-only", "exits", "not-output")
_BLOCK = re.compile(
    r"(?P<marks>(?:^ *<!--.*-->\n\n?)*)"
    r"^(?P<indent> *)(?P<fence>`{3,})(?P<language>\S*).*\n"
    r"(?P<text>(?:.*\n)*?)(?P=indent)(?P=fence)$",
    re.M,
)
_MISSPELT = {"": "text", "py": "python", "pycon": "python"} | dict.fromkeys(
    ["bash", "shell", "console"], "sh"
)


class PageError(Exception):
    """A page's example failed, or the page shows something that the example does not print."""


@dataclass
class Block:
    """One fenced block, with the marks in the comments above it."""

    language: str
    text: str
    line: int
    span: tuple[int, int]
    indent: str
    marks: dict[str, str]
    outputs: list[Block] = field(default_factory=list)

    def shortened(self) -> str:
        """The text with each `old -> new` of its `short` mark applied."""
        text = self.text
        for pair in filter(str.strip, self.marks.get("short", "").split(";")):
            old, arrow, new = (part.strip() for part in pair.partition("->"))
            if not arrow or not old or old not in text:
                raise PageError(f"line {self.line}: `short` finds no {old!r} to replace")
            text = text.replace(old, new)
        return text


def all_pages() -> list[Path]:
    """Every page that was written as Markdown."""
    top = [ROOT / name for name in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md")]
    return top + sorted(ROOT.glob("docs/**/*.md"))


def blocks(source: str) -> list[Block]:
    """The fenced blocks of a page, in order."""
    found = []
    for match in _BLOCK.finditer(source):
        line = source.count("\n", 0, match.start("fence")) + 1
        language = match["language"]
        if language in _MISSPELT:
            raise PageError(f"line {line}: open the block with ```{_MISSPELT[language]}")
        marks = dict(re.findall(r"<!-- *([^\s:]+):? *(.*?) *-->", match["marks"]))
        if unknown := sorted(set(marks) - set(MARKS)):
            raise PageError(f"line {line}: {unknown[0]!r} is not one of {', '.join(MARKS)}")
        text = textwrap.dedent(match["text"]) if match["indent"] else match["text"]
        found.append(Block(language, text, line, match.span("text"), match["indent"], marks))
    return found


def examples(source: str) -> list[Block]:
    """The blocks to run or to save, each holding the `text` blocks that follow it."""
    found: list[Block] = []
    for block in blocks(source):
        if "file" in block.marks or block.language in ("python", "sh"):
            found.append(block)
        elif block.language == "text" and "not-output" not in block.marks:
            if not found or {"file", "check-only"} & set(found[-1].marks):
                raise PageError(f"line {block.line}: no example above this output is run")
            found[-1].outputs.append(block)
    return found


def without_blocks(source: str) -> str:
    """The prose of a page."""
    return _BLOCK.sub("", source)
