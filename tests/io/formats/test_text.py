import pytest

from mcshore_bids.errors import InputError
from mcshore_bids.io.formats import text
from mcshore_bids.io.formats.text import read_json, read_table, read_text
from tests.tiny_scan import save

TABLE = "participant_id\tsite\tage\nsub-01\tKraków\t031\nsub-02\tn/a\t40\n"
ROWS = [["sub-01", "Kraków", "031"], ["sub-02", "n/a", "40"]]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding_gives_the_same_text(tmp_path, caplog, encoding, newline):
    assert read_text(save(tmp_path / "t", TABLE.replace("\n", newline).encode(encoding))) == TABLE
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    "content",
    [
        TABLE.replace("\t", ","),
        TABLE.replace("\t", " ; "),
        "sep=;\n" + TABLE.replace("\t", ";"),
        "Our study, wave 2\t\t\n\n" + TABLE + "\t\t\n\n",
        "# exported today\n" + TABLE.replace("\n", "\t\t\n"),
        TABLE.replace("n/a", "").replace("sub-01", '"sub-01"'),
        TABLE.replace("participant_id", "Participant ID"),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, content):
    table = read_table(save(tmp_path / "t", content), key="participant_id")
    assert table.columns.tolist() == ["participant_id", "site", "age"]
    assert table.to_numpy().tolist() == ROWS


def test_a_title_is_dropped_and_short_rows_are_filled(tmp_path):
    table = read_table(save(tmp_path / "t", "Labels\nindex\tname\tcolour\n1\ta\n2\tb\n3\tc\n"))
    assert table.to_dict("records")[0] == {"index": "1", "name": "a", "colour": "n/a"}


def test_cells_that_look_alike_become_alike(tmp_path):
    content = "site;age;dose\nLeo\u0301n A;31,5;1,250\nLeón\u00a0A;n/a;500\n".encode()
    table = read_table(save(tmp_path / "t", content + "León A;40;1".encode("cp1252")))
    assert table["site"].tolist() == ["León A"] * 3
    assert table["age"].tolist() == ["31.5", "n/a", "40"]
    assert table["dose"].tolist() == ["1,250", "500", "1"]


def test_a_stray_quote_swallows_no_row(tmp_path):
    table = read_table(save(tmp_path / "t", 'id\tnote\n1\t"moved\n2\tfine\n'))
    assert table["note"].tolist() == ['"moved', "fine"]


@pytest.mark.parametrize(
    ("read", "content", "cause"),
    [
        (read_text, b"", "empty"),
        (read_text, b"PK\x03\x04\0\0\xff\xfe" * 9, "not a text file"),
        (read_text, "/annex/objects/MD5E-s9--0.bval", "datalad get"),
        (read_json, '{"EchoTime": 1,\n}', "line 2"),
        (read_json, "[1]", "JSON object"),
        (read_json, "[" * 100_000, "not valid JSON"),
        (read_json, '{"EchoTime": 1, "EchoTime": 2}', "EchoTime twice"),
        (read_table, "a\ta\n1\t2\n", "two columns"),
        (read_table, "a\tb\n1\t2\n3\t4\t5\n", "3 cells"),
    ],
    ids=range(9),
)
def test_faults_are_named(tmp_path, read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(save(tmp_path / "t", content))


def test_limits_are_checked_before_parsing(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(10**12)
    with pytest.raises(InputError, match=f"{text.MAX_TEXT_BYTES:,}"):
        read_text(tmp_path / "large")
    with pytest.raises(InputError, match=f"{text.MAX_CELLS:,}"):
        read_table(save(tmp_path / "wide", "a\t" * (text.MAX_CELLS + 1)))
