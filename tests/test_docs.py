import pytest

from docs.tools import ROOT
from docs.tools.pages import all_pages
from docs.tools.running import stale_outputs

each_page = pytest.mark.parametrize(
    "page", all_pages()[1:], ids=lambda page: page.relative_to(ROOT).as_posix()
)


@each_page
def test_examples_run_and_print_what_the_page_shows(page):
    for shown, real in stale_outputs(page.read_text("utf-8")):
        assert shown.text == real, f"line {shown.line}: run python -m docs.tools.refresh {page}"
