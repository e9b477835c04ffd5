"""Text files as people save them give the clean file's result, or name the cause and the line."""

import csv
import gzip
import io
import os
import threading
import time

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cpet_gym.files import GuessWarning, read_log
from cpet_gym.support.errors import InputError

pytestmark = [pytest.mark.usefixtures("any_block_size"), pytest.mark.filterwarnings("error")]

HEADER = "encouragement,treatment,outcome\n"
FILLER = "a,x,1\n" * 150


def written(rows, line="{},{},{}\n", header=HEADER):
    return header + "".join(line.format(*row) for row in rows)


def european(text):
    return text.translate(str.maketrans(",.", ".,"))


SEMICOLONS = HEADER.replace(",", ";")
FORMS = {
    "clean": written,
    "CRLF": lambda r: written(r).replace("\n", "\r\n"),
    "CR": lambda r: written(r).replace("\n", "\r"),
    "CR CR LF": lambda r: written(r).replace("\n", "\r\r\n"),
    "no last line end": lambda r: written(r).rstrip(),
    "DOS end mark": lambda r: written(r) + "\x1a",
    "tabs": lambda r: written(r).replace(",", "\t"),
    "bars": lambda r: written(r).replace(",", "|"),
    "aligned by spaces": lambda r: written(r, '"{}"  {:12} {}\n', HEADER.replace(",", "  ")),
    "sep line": lambda r: "sep=:\n" + written(r).replace(",", ":"),
    "decimal commas": lambda r: european(written(r, "{};{};{}\n", SEMICOLONS)),
    "thousands points": lambda r: european(written(r, "{};{};{:,}\n", SEMICOLONS)),
    "thousands commas": lambda r: written(r, '{},{},"{:,}"\n'),
    "thousands spaces": lambda r: written(r, "{},{},{:_}\n").replace("_", "\u202f"),
    "quoted decimal commas": lambda r: written(r, '{},{},"{}"\n').replace(".", ","),
    "exponents": lambda r: written(r, "{},{},{:+.8E}\n"),
    "typeset minus": lambda r: written(r).replace("-", "−"),
    "header case": lambda r: written(r, header=" Encouragement ,TREATMENT,\u00a0Outcome\n"),
    "stray spaces": lambda r: written(r, " {} ,\u00a0{}, {} \n"),
    "quoted": lambda r: written(r, '"{}","{}","{}"\n', '"encouragement","treatment","outcome"\n'),
    "spaces before quotes": lambda r: written(r, '{}, "{}", {}\n'),
    "title": lambda r: '"Outcome of the trial\n\nTreatment,all,,\n' + written(r),
    "empty rows": lambda r: written(r, "{},{},{}\n\n,,\n"),
    "rows of spaces": lambda r: written(r, "{},{},{}\n  \n"),
    "extra columns": lambda r: written(
        r, "7,{2},{1},,{0}\n", "id,outcome,treatment,,encouragement\n"
    ),
    "notes": lambda r: written(r, '{},{},{},"a,\n""b""\nc,d,4,"\n', HEADER[:-1] + ',"a\nnote"\n'),
    "inch marks": lambda r: written(r, '{},{},{},5" nail\n', HEADER[:-1] + ",note\n"),
    "trailing delimiters": lambda r: written(r, "{},{},{},,\n"),
    "quoted trailing blanks": lambda r: written(r, '"{}","{}","{}",""\n'),
    "trailing delimiter in the header": lambda r: written(r, header=HEADER[:-1] + ",\n"),
    "totals row": lambda r: written(r) + "Total,,123.5\n",
    "totals row under an id": lambda r: written(r, "1,{},{},{}\n", "id," + HEADER) + "Sum,,,9\n",
    "appended": lambda r: written(r[:120]) + written(r[120:], header="\ufeff" + HEADER.upper()),
    "appended, quoted": lambda r: written(r) + '\ufeff"encouragement","treatment","outcome"\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(form, rows, save, assert_holds):
    assert_holds(read_log(save(FORMS[form](rows))), rows)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings_are_recognised(encoding, rows, save, assert_holds):
    rows = [(z.replace("visit", "訪問🚪"), x, y) for z, x, y in rows]
    assert_holds(read_log(save(FORMS["CRLF"](rows), encoding=encoding)), rows)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le", "utf-16-be", "cp1252"])
def test_text_that_reads_badly_as_prose_keeps_its_encoding(encoding, save):
    log = read_log(save(SEMICOLONS + "a;x;1\u00a0234,5 €\n" * 50, encoding=encoding))
    assert log.offset == 1234.5


def test_a_guessed_code_page_is_reported_where_it_spells_a_label(save):
    with pytest.warns(GuessWarning, match="line 152 .* Windows-1252 .* 'café'.*--encoding"):
        log = read_log(save(HEADER + FILLER + "café,x,1\n", encoding="cp1252"))
    assert log.encouragements == ("a", "café")
    assert read_log(save("Résumé\n" + HEADER + FILLER, encoding="cp1252")).rows == 150


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "письмо"), ("cp932", "表示")])
def test_a_named_encoding_is_used(encoding, name, save):
    path = save(f"{HEADER}{name},x,1\n", encoding=encoding)
    assert read_log(path, encoding=encoding).encouragements == (name,)


@pytest.mark.parametrize("encodings", [("utf-8", "cp1252"), ("cp1252", "utf-8")])
def test_mixed_encodings_are_refused(encodings, save):
    first, second = ("café,x,1\n".encode(encoding) for encoding in encodings)
    with pytest.raises(InputError, match=r"line 153 .*UTF-8"):
        read_log(save(HEADER.encode() + first + FILLER.encode() + second))


def test_utf16_cut_short_is_refused(save):
    with pytest.raises(InputError, match="cut short, or not UTF-16"):
        read_log(save((HEADER + FILLER).encode("utf-16")[:-1]))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,x,lots", "line 156: the outcome 'lots' is not a number"),
        ("a,x,-inf", "line 156: the outcome '-inf' must be finite"),
        ("a,x,1e200", "line 156: the outcome '1e200' must be finite"),
        ("a,x,\x1b[2J", r"line 156: the outcome '\\x1b\[2J'"),
        ("a,x,1,5", "line 156 has 4 fields where the header has 3"),
        ("a,1", "line 156 has 2 fields where the header has 3"),
        ('a,x,"1', "line 156: a quote"),
        ('a,"x,1\na,x,1', "line 156: a quote"),
        ('a,"x,1\na,x,1\na,"x,1', "line 156: a quote"),
        ("treatment,encouragement,outcome", "line 156 repeats the header .* another order"),
        ("Total,All,150", "line 156 looks like a totals row"),
    ],
)
def test_a_fault_is_named_with_its_physical_line(row, message, end, save):
    text = "Title\n" + HEADER + FILLER + '\n"two\nlines",x,1\n' + row + "\n"
    with pytest.raises(InputError, match=message):
        read_log(save(text.replace("\n", end)))


@pytest.mark.parametrize(
    ("delimiter", "value"), [(",", '"1,234"'), (";", "1,234"), (";", "1.234"), ("\t", "1,234")]
)
def test_an_ambiguous_number_asks_for_the_decimal_mark(delimiter, value, save):
    path = save((HEADER + FILLER + "b,x,").replace(",", delimiter) + value)
    with pytest.raises(InputError, match=r"line 152: the outcome '1.234' could be .*--decimal"):
        read_log(path)
    logs = [read_log(path, decimal=mark) for mark in ".,"]
    expected = [1.234, 1234] if "." in value else [1234, 1.234]
    assert [log.means[1, 0] + log.offset for log in logs] == pytest.approx(expected)


@pytest.mark.parametrize(("later", "meant"), [("0,5", 1.234), ("0.5", 1234), ("1,000,000", 1234)])
def test_a_much_later_value_settles_the_decimal_mark(later, meant, save):
    log = read_log(save(SEMICOLONS + "b;x;1,234\n" + "a;x;0\n" * 200 + f"c;x;{later}\n"))
    assert log.counts.ravel().tolist() == [200, 1, 1]
    assert log.means[1, 0] == meant


def test_a_point_in_a_comma_separated_file_is_decimal(save):
    assert read_log(save(HEADER + "a,x,1.234\n")).offset == 1.234


def test_mixed_decimal_marks_name_both_lines(save):
    path = save(SEMICOLONS + "a;x;0,5\n" + "a;x;1\n" * 150 + "a;x;2.5\n")
    with pytest.raises(InputError, match=r"line 153: .*'2.5'.* '0,5' on line 2"):
        read_log(path)
    with pytest.raises(InputError, match=r"line 2: the outcome '0,5' does not fit --decimal '\.'"):
        read_log(path, decimal=".")


def test_a_stray_comma_cannot_hide_behind_a_blank_note(save):
    with pytest.raises(InputError, match="line 3 has 5 fields where the header has 4"):
        read_log(save(HEADER[:-1] + ",note\na,x,1,\na,x,1,5,\n"))


def test_a_user_with_only_an_id_is_dropped_but_an_empty_row_is_no_user(save):
    log = read_log(save("id," + HEADER + "1,a,x,1\n2,,,\n\n,,,\n3,a,,1\n"))
    assert (log.rows, log.dropped) == (1, 2)


def test_total_is_a_label_where_the_log_uses_it_as_one(save):
    log = read_log(save(HEADER + "total,total,1\ntotal,,2\npartial,partial,0\ntotal,total,3\n"))
    assert (log.treatments, log.rows, log.dropped) == (("partial", "total"), 3, 1)


def test_records_over_several_lines_are_not_held_to_the_end(rows, save, assert_holds, monkeypatch):
    monkeypatch.setattr("cpet_gym.files.formats.csv.MAX_QUOTED_BYTES", 400)
    rows = rows[:20]
    text = written(rows, '{},{},{},"' + "a,b\n" * 40 + '"\n', HEADER[:-1] + ",note\n")
    assert_holds(read_log(save(text)), rows)
    with pytest.raises(InputError, match=f"line {2 + 41 * len(rows)}:"):
        read_log(save(text + "a,x,lots,\n"))


@settings(
    max_examples=12,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(notes=st.lists(st.text(',"\n\r a;é', max_size=8), min_size=1, max_size=6))
def test_no_note_that_a_csv_writer_quotes_disturbs_the_rows(notes, rows, save, assert_holds):
    text = io.StringIO()
    noted = [(notes[i % len(notes)], *row, notes[0]) for i, row in enumerate(rows)]
    csv.writer(text).writerows([("note", *HEADER.strip().split(","), "other"), *noted])
    assert_holds(read_log(save(text.getvalue())), rows)


def test_gzip_is_unpacked(rows, save, assert_holds):
    packed = gzip.compress(written(rows).encode())
    assert_holds(read_log(save(packed, "log.csv.gz")), rows)
    with pytest.raises(InputError, match="gzip file is damaged"):
        read_log(save(packed[:-20], "log.csv.gz"))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_pipe_is_read_however_slowly_it_starts(pack, rows, tmp_path, assert_holds):
    def write(content):
        with pipe.open("wb", buffering=0) as file:
            file.write(content[:1])
            time.sleep(0.05)
            file.write(content[1:])

    os.mkfifo(pipe := tmp_path / "pipe")
    content = pack(written(rows).encode("utf-16"))
    writer = threading.Thread(target=write, args=(content,), daemon=True)
    writer.start()
    assert_holds(read_log(pipe), rows)
    writer.join()


@pytest.mark.parametrize(
    "note", ["x" * 200_000, '"' + "line\n" * 40_000 + '"'], ids=["one line", "many lines"]
)
def test_a_field_may_be_longer_than_128_kb(note, save, monkeypatch):
    monkeypatch.setattr("cpet_gym.files.formats.text.BLOCK_BYTES", 50_000)
    limit = csv.field_size_limit()
    log = read_log(save(f"{HEADER[:-1]},note\na,x,1,{note}\n  \na,x,3,\n"))
    assert (log.means + log.offset).tolist() == [[2]]
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    ("limit", "note", "message"),
    [
        ("text.MAX_LINE_BYTES", "x" * 2**21, "line 152 is longer than 1 MB"),
        ("csv.MAX_QUOTED_BYTES", '"' + "line\n" * 2**19 + '"', "line 152: .* closed within 1 MB"),
    ],
    ids=["line", "field"],
)
def test_a_line_or_a_field_past_its_limit_names_the_limit(limit, note, message, save, monkeypatch):
    monkeypatch.setattr("cpet_gym.files.formats.text.BLOCK_BYTES", 2**18)
    monkeypatch.setattr(f"cpet_gym.files.formats.{limit}", 2**20)
    with pytest.raises(InputError, match=message):
        read_log(save(f"{HEADER}{FILLER}{note},x,1\n"))


def test_a_hundred_lines_may_stand_above_the_header(save):
    assert read_log(save("note\n" * 100 + HEADER + FILLER)).rows == 150
    with pytest.raises(InputError, match="At most 100 lines may stand above the header"):
        read_log(save("note\n" * 101 + HEADER + FILLER))
