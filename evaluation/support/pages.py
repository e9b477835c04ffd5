"""Fill in an HTML template, so that users' text stays text."""

from __future__ import annotations

from typing import Any

from cpet_gym.support.text import printable


def render(package: str, **values: Any) -> str:
    """The `page.html` of `package`, with every value escaped."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(package, "."),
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
