"""Instance and suite files in any encoding, and their errors."""

import tracemalloc

import pytest

from cpet_gym.files import GuessWarning, read_settings
from cpet_gym.support.errors import InputError

EXPECTED = {"name": "café", "noise": {"name": "{", "scale": [1, 0.5]}}
TEXTS = {
    "toml": 'name = "café"\n[noise]\nname = "{"\nscale = [1, 0.5]\n',
    "json": '{"name": "café",\n"noise": {"name": "{", "scale": [1, 0.5]}}\n',
}


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_encodings_and_line_ends_do_not_matter(kind, end, encoding, save):
    assert read_settings(save(TEXTS[kind].replace("\n", end), f"a.{kind}", encoding)) == EXPECTED


@pytest.mark.parametrize("kind", TEXTS)
def test_the_content_decides_where_the_name_does_not(kind, save):
    assert read_settings(save(TEXTS[kind], "settings.txt")) == EXPECTED


def test_a_guessed_code_page_is_reported(save):
    with pytest.warns(GuessWarning, match="line 1 .* Windows-1252"):
        assert read_settings(save(TEXTS["toml"], "a.toml", "cp1252")) == EXPECTED


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", "a = 1\rb = 0,5\r", "line 2 is not valid TOML .*'b = 0,5'"),
        ("a.toml", "a = 1\na = 2\n", "line 2 .* given twice"),
        ("a.toml", "a = [1,\n2\n", "line 2 is not valid TOML"),
        ("a.toml", "a = “b”\n", "line 1 .* straight quotes"),
        ("a.toml", "a =\u00a01\n", "line 1 .* Retype"),
        ("a.toml", " \n", "the file is empty"),
        ("a.toml", "\x7fELF\x02\x01\x01" + "\0" * 9, "binary data"),
        ("a.json", '{"a": 1,\n"b": 2,\n}', "line 2 .*a comma follows the last item"),
        ("a.json", '{"a": {"b": 1},\n"b": 2,\n"\\u0061": 3}', "the key 'a' is given twice"),
        ("a.json", '{"a":\n1\n', "line 2 is not valid JSON"),
        ("a.json", "[1]", "the top level must be a table"),
        pytest.param("a.json", "[" * 100_000, "nested too deeply", id="deep"),
        pytest.param("a.json", '{"a": ' + "1" * 5000 + "}", "too many digits", id="long"),
    ],
)
def test_a_fault_is_named_with_the_file_and_the_line(name, text, message, save):
    with pytest.raises(InputError, match=f"{name}': .*{message}"):
        read_settings(save(text, name))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent.toml': no such file"):
        read_settings(tmp_path / "absent.toml")


NESTED = {
    "key.toml": lambda levels: "a." * (levels - 1) + "a = 1",
    "quoted key.toml": lambda levels: "'a' . " * (levels - 1) + '"#" = 1',
    "header.toml": lambda levels: "[" + "a." * (levels - 2) + "a]",
    "header of a list.toml": lambda levels: "[[" + "a." * (levels - 3) + "a]]",
    "header and key.toml": lambda levels: "[" + "a." * 15 + "a]\n" + "b." * (levels - 17) + "b=1",
    "inline tables.toml": lambda levels: "a = {" * (levels - 1) + "}" * (levels - 1),
    "inline key.toml": lambda levels: "a = {" + "a." * (levels - 2) + "a = 1}",
    "lists.toml": lambda levels: "a = " + "[" * (levels - 1) + "]" * (levels - 1),
    "tables.json": lambda levels: '{"a":' * levels + "1" + "}" * levels,
    "lists.json": lambda levels: '{"a":' + "[" * (levels - 1) + "]" * (levels - 1) + "}",
}


@pytest.mark.parametrize("name", NESTED)
def test_nesting_is_read_to_the_limit_and_refused_cheaply_past_it(name, save):
    assert list(read_settings(save(NESTED[name](32), name))) == ["a"]
    for levels in (33, 3000):
        tracemalloc.start()
        with pytest.raises(InputError, match="nested too deeply: the limit is 32"):
            read_settings(save(NESTED[name](levels), name))
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak < 5e6


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_dots_in_text_comments_and_numbers_are_no_nesting(quote, save):
    dotted = "a." * 50
    text = f"# it's {dotted}\nname = {quote}{dotted}{quote}\ntheta = {[0.5] * 50}\n"
    assert read_settings(save(text, "a.toml")) == {"name": dotted, "theta": [0.5] * 50}
