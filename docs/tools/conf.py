"""Sphinx's settings. Every script, style and font is copied into the site, so it works offline."""

import re

from pygments.lexers import TextLexer

import cpet_gym

project = "cpet-gym"
release = cpet_gym.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
]

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 4
myst_dmath_allow_space = False

default_role = "code"
autodoc_default_options = {"members": True, "show-inheritance": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 80

html_theme = "furo"
html_title = f"cpet-gym {release}"
html_static_path = ["manual.css", "manual.js"]
html_js_files = ["manual.js"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # Browsers refuse to fetch the summaries from file://.
copybutton_selector = "div:not(.highlight-text) > div.highlight > pre"


def _escape_markup(app, what, name, thing, options, lines):
    """Keep `|`, `*`, a last `_` and a flag's hyphens as typed, where Sphinx would see markup."""
    parts = re.split(r"(`[^`]*`|^ *>>>(?:.+\n?)+)", "\n".join(lines), flags=re.M)
    parts[::2] = [re.sub(r"(\||\*(?!\*?\w+:)|_\b)", r"\\\1", part) for part in parts[::2]]
    parts[::2] = [re.sub(r"(?<!\S)--[a-z][\w-]*", r"`\g<0>`", part) for part in parts[::2]]
    lines[:] = "".join(parts).split("\n")


def _shorten_arrays(app, what, name, thing, options, *signature):
    """Show NumPy's long generic types as plain `ndarray`."""
    array = r"~?(numpy\.)?ndarray\[tuple\[[^]]*\], ~?(numpy\.)?dtype\[[^]]*\]\]"
    return tuple(part and re.sub(array, "ndarray", part) for part in signature)


def setup(app):
    app.connect("autodoc-process-signature", _shorten_arrays)
    app.connect("autodoc-process-docstring", _escape_markup, priority=400)
    for language in ("csv", "tsv"):
        app.add_lexer(language, TextLexer)
