import pytest

from airbed.config.textfiles import read_text, read_toml
from airlink.errors import BadInput

TEXT = '# Café\n[channel]\nfile = "données.npz"\n'


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scénario 1.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_every_unicode_form_gives_the_same_text(path, encoding, mark, line_end):
    path.write_bytes((mark + TEXT.replace("\n", line_end)).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize(("comment", "encoding"), [("Сеть", "cp1251"), ("表示、", "cp932"), ("é", "cp1252")])
def test_a_code_page_does_not_matter_in_comments(path, comment, encoding):
    path.write_bytes(f"bs = 4  # {comment}\n".encode(encoding))
    assert read_toml(path) == {"bs": 4}


def test_a_code_page_is_trusted_only_if_the_value_names_a_file(path):
    path.write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(BadInput, match=r"line 3.*UTF-8"):
        read_toml(path)
    (path.parent / "données.npz").touch()
    assert read_toml(path) == {"channel": {"file": "données.npz"}}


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
    [(bytes(range(256)), "binary"), (b"PK\x03\x04", "workbook"), (TEXT.encode("utf-16")[:-1], "damaged")],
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
