"""Fill in an HTML template, so that users' text stays text."""

from __future__ import annotations

from typing import Any

from cpet_gym.support.text import printable


def render(package: str, **values: Any) -> str:
    """The `page.html` of `package`, with every value escaped.

    It extends `shell.html`, which gives it its head and includes the package's `page.css`.
    """
    import jinja2

    folders = [jinja2.PackageLoader(name, ".") for name in (package, __package__)]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(folders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_visible,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(**values)


def _visible(value: Any) -> Any:
    """Write out control characters, such as those that reverse the text after them."""
    return "\n".join(map(printable, value.split("\n"))) if type(value) is str else value
