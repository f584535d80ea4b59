import pytest

from airbed.config.positions import read_positions
from airlink.errors import BadInput


@pytest.fixture
def read(tmp_path):
    def read_as_file(text, encoding="utf-8"):
        path = tmp_path / "sites.csv"
        path.write_bytes(text.encode(encoding))
        return read_positions(path)

    return read_as_file


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1.5,-20\n1300,4\n",
        "1.5,-20\n1300,4",
        "Sites\n\nbs-a,1.5,-20\nbs-b,1300,4\n",
        "Name, Y [m], X (m)\r\na, -20, 1.5\r\n,,\r\nb, 4, 1300\r\n",
        "Sites, by x and y;;\n;;\nid;x_m;y_m\n1;1,5;−20\n2;1.300,0;4\n",
        "sep=;\nposX;posY;z\n1,5;-20;\n1\u202f300;4;\n",
        "x\ty\n(m)\t(m)\n1,5\t-20\n1300\t4\n",
        '"x","y","note"\n"1,5","-20","two\nlines"\n"1300","4",""\n',
        "# x y\n1.5e+00  -2.0e+01\n# moved\n1.3e+03   4.0e+00\n",
        ",x,y,lat,lon\n0,1.5,-20,48.1,11.5\n1,1300,4,48.2,11.6\n",
        "x,y\r1.5,-20\r1300,4\r",
        "x,y\r\r\n1.5,-20\r\r\n1300,4\r\r\n",
        "x,y,\n1.5,-20,\n   \n1300.0,4.0,\n\n\n",
        "x,y\n１.５,-２０\n1300,4\n",
        "x;y\n1,5;–20\n1’300;4\n",
        "Site,Position,\nname,x,y\ncafé,1.5,-20\n表示 👩\u200d💻,1300,4\n",
    ],
)
def test_ordinary_forms_give_the_same_positions(read, text):
    assert read(text) == [(1.5, -20), (1300, 4)]


@pytest.mark.parametrize("text", ["Z,X,Y\n3,5,2.125", "x,y,height (m)\n5,2.125,3", "5,2.125,3"])
def test_heights(read, text):
    assert read(text) == [(5, 2.125, 3)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_names_in_any_script(read, encoding):
    assert read("Имя;x;y\nБаза;1,250;0,5\n", encoding) == [(1.25, 0.5)]


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "cp1251", "cp932"])
def test_another_encoding_is_refused_with_how_to_save_it(read, encoding):
    with pytest.raises(BadInput, match=r"line 1: this is not UTF-8.*CSV UTF-8"):
        read("Имя;x;y\nБаза;1,250;0,5\n", encoding)


def test_a_second_byte_order_mark_does_not_turn_x_into_a_name(read):
    assert read("\ufeff5,2,3", "utf-8-sig") == [(5, 2, 3)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x;y\n1.234;5", 'line 2: "1.234" may mean 1.234 or 1234'),
        ('x,y\n"1,234",5.5', 'line 2: "1,234" may mean'),
        ("x;y\n1,5;2\n3.5;4", 'line 3: "3.5" has another decimal mark'),
        ("x,y\n1,2\nNaN,4", 'line 3: "NaN" is not a finite number'),
        ("x,y\n1,(40)", 'line 2: "[(]40[)]" is not a finite number'),
        ("x,y\n1,40-", 'line 2: "40-" is not a finite number'),
        ("x,y\nabout 1,2", 'line 2: "about 1" is not a finite number'),
        ("name,x,y\n,-,-\na,1,2", 'line 2: "-" is not a finite number'),
        ("name,x,y\n\x1b[1ma,1,2", "line 2: remove the control character"),
        ("```csv\nx,y\n1,2\n```", "line 4: expected 2 cells but found 1: ```"),
        ("x,y\n1,1e999", "line 2: .* not a finite number"),
        ("x,y\n#N/A,#N/A", "line 2: .* not a finite number"),
        ("x,y,z\n1,2,3\n4,5,", "line 3: a coordinate is missing"),
        ("x,y\n1,5,2,5", "line 2: expected 2 cells but found 4"),
        ("5,2,3\n4,5", "line 2: expected 3 cells but found 2"),
        ('x,y,name\n1,2,"a\n3,4,b', "line 2: a quote is not closed"),
        ("name,x,y\na,1,2\nTotal,1,2", "line 3: .* summary"),
        ("lat,lon\n48.1,11.5", "line 1: .* metres"),
        ("x (km),y (km)\n1,2", "line 1: .* not in metres"),
        ("Positions in km\nx,y\n1,2", "line 1: .* unit as km"),
        ("x,y,unit\n1,2,ft", 'line 2: the unit is "ft"'),
        ("x,y,altitude\n1,2,520", "line 1: .* may be the height"),
        ("bs_x,bs_y,ue_x,ue_y\n1,2,3,4", "line 1: .* both give x"),
        ("north,east\n1,2", "line 1: .* neither a position nor a header"),
        ("1O,20\n30,40", "line 1: .* neither a position nor a header"),
        ("1,10,20\n2,30,40", "line 1: .* count the rows"),
        ("1,5,2,5", "line 1: 4 columns"),
        ("10,5 200,5", "line 1: .* one number or two"),
        ("x,y\n", "no positions"),
        ("", "no positions"),
    ],
)
def test_a_doubtful_file_is_refused_with_line_and_cause(read, text, expected):
    with pytest.raises(BadInput, match=expected):
        read(text)
