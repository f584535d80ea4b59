import codecs
import tomllib

import pytest

from airbed.config.textfiles import read_text, read_toml
from airlink.errors import BadInput
from tests.support import ROOT

TEXT = '# Café\n[channel]\nfile = "données.npz"\n'
STORED = sorted((ROOT / "tests/stored").rglob("scenario.toml"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scénario 1.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_byte_order_mark_and_line_ends_do_not_change_the_text(path, encoding, line_end):
    path.write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("text", [TEXT, "bs = 4\n"], ids=["accents", "ascii"])
def test_a_wide_encoding_is_refused_with_how_to_save_it(path, encoding, mark, text):
    path.write_bytes((mark + text).encode(encoding))
    with pytest.raises(
        BadInput, match=rf"{path.name}, line 1: this is not UTF-8.*Notepad.*Excel.*PowerShell"
    ):
        read_text(path)


@pytest.mark.parametrize(("comment", "encoding"), [("Сеть", "cp1251"), ("表示、", "cp932"), ("é", "cp1252")])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_code_page_is_refused_at_its_first_letter(path, comment, encoding, line_end):
    path.write_bytes(f"ues = 2{line_end}bs = 4  # {comment}{line_end}".encode(encoding))
    with pytest.raises(BadInput, match=r"line 2: this is not UTF-8.*Save it"):
        read_toml(path)


@pytest.mark.parametrize(
    "text",
    [
        TEXT.rstrip(),
        TEXT + "\n\n",
        TEXT.replace("\n", "\r\n", 1),
        TEXT.replace("\n", "\r\r\n"),
        TEXT.replace("\n", "  \n   \n"),
        TEXT.replace('npz"', 'npz"  # Сеть, 表示, 👩\u200d💻'),
    ],
)
def test_ordinary_forms_give_the_same_tables(path, text):
    path.write_bytes(text.encode())
    assert read_toml(path) == {"channel": {"file": "données.npz"}}


@pytest.mark.parametrize("stored", STORED, ids=lambda path: str(path.parent.relative_to(ROOT)))
def test_a_stored_scenario_opens_also_after_notepad_has_saved_it(path, stored):
    data = stored.read_bytes()
    path.write_bytes(codecs.BOM_UTF8 + data.replace(b"\n", b"\r\n"))
    assert read_toml(stored) == read_toml(path) == tomllib.loads(data.decode())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("scheme = “ota”", "typographic quotes"),
        ("step = 0,5", "decimal point"),
        ("step = .5", "digit on each side"),
        ("noise = −95", "plain minus"),
        (r'file = "C:\Users\h.npz"', "backslash"),
        (r'file = "data\new.npz"', "backslash"),
        ("bs\u00a0= 4", "no-break space"),
        ("\ufeffbs = 4", "zero width no-break space"),
        ("```toml", "code fence"),
        ("scheme = ota", "needs quotes"),
        ('scheme = "ota', "not closed"),
        ("flag = True", "lower case"),
        ("power = 30 dBm", "number alone"),
        ("ues = 3", "twice"),
        ("bs: 4", "key = value"),
        ("bs =", "missing"),
        ("bs = [1, 2", "Unclosed array"),
    ],
)
def test_a_toml_fault_names_file_line_and_cause(path, line, cause):
    path.write_text(f"ues = 2\n{line}\n", encoding="utf-8")
    with pytest.raises(BadInput, match=rf"(?s){path.name}, line 2: .*{cause}"):
        read_toml(path)


def test_proper_backslashes_are_kept(path):
    path.write_text("a = 'data\\new'  # \"\\n\"\n" + r'b = "data\\new"')
    assert read_toml(path) == {"a": r"data\new", "b": r"data\new"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (bytes(range(256)), "not UTF-8 text"),
        (b"PK\x03\x04\x14\x00", "not UTF-8 text.*CSV UTF-8"),
        (b"\xd0\xcf\x11\xe0", "not UTF-8 text.*CSV UTF-8"),
        (TEXT.encode("utf-16")[:-1], "not UTF-8 text"),
        (b"{\\rtf1\\ansi 1,2}", "rich text"),
        (b"bs = 4\r\n\x1a", r"line 2: remove the control character '.x1a'"),
    ],
)
def test_files_that_are_not_text(path, content, cause):
    path.write_bytes(content)
    with pytest.raises(BadInput, match=cause):
        read_text(path)


def test_paths_that_are_not_files(path):
    with pytest.raises(BadInput, match="is a folder"):
        read_text(path.parent)
    with pytest.raises(BadInput, match="does not exist"):
        read_text(path)
    path.with_suffix(".toml.txt").touch()
    with pytest.raises(BadInput, match=r"remove the \.txt"):
        read_text(path)
