import numpy as np
import pytest

from rigcal.errors import InputError
from rigcal.files.columns import read_columns
from rigcal.files.tables import read_table, write_csv
from rigcal.files.timestamps import read_timestamps
from tests.sources.helpers import survive_damage


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "file,host_time\né.png,1.5\nb.png,2.5\n",
        "sep=;\r\nDrive 3;;\r\n\r\nFile;Host Time (s);\r\né.png;1,5;\r\n;;\r\nb.png;2,5;\r\n",
        '"file","host_time"\n"é.png","1,5"\n# a note\nb.png, 2.5\n',
        "# file host_time\né.png   1.5\nb.png 2.5",
        "HOST_TIME\tFILE\n1,5\té.png\n2,5\tb.png\n",
    ],
)
def test_a_table_reads_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    table = read_table(tmp_path / "t.csv", ["file", "host_time"])
    assert table.text("file") == ["é.png", "b.png"]
    assert table.numbers("host_time").tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    "text",
    [
        "1.5 2 3\n4 5 6",
        "2\n1.5 2 3\n4 5 6",
        "1,5 2 3,0\n4 5 6",
        "x;y;z\n1,5;2;3\n\n4;5;6;",
        "A scan\n1.5, 2, 3\n4, 5, 6",
    ],
)
def test_numbers_read_in_any_dialect(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    table = read_columns(tmp_path / "t.txt", "xyz")
    assert [table.numbers(column).tolist() for column in table.with_values()] == [[1.5, 4], [2, 5], [3, 6]]


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b\n1,2\n1,x\n", "line 3: 'b' must be a number"), ("a,b\n1,5,2,5\n", "semicolons"), ("a,c\n", "headings a, b")],
)
def test_a_bad_table_names_the_cause(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.csv", ["a", "b"]).numbers("b")


def test_a_time_takes_the_unit_of_its_heading(tmp_path):
    (tmp_path / "t.csv").write_text("u,v,Time (ms)\n1,2,250\n")
    assert read_table(tmp_path / "t.csv", ["u", "v"]).seconds("time").tolist() == [0.25]


def test_a_formula_is_written_as_text_and_read_back(tmp_path):
    write_csv(tmp_path / "t.csv", ["name", "value"], [("=SUM(A1)", np.float64(-1.5)), ('a,"b"', None)])
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == "'=SUM(A1),-1.5"
    assert read_table(tmp_path / "t.csv", ["name"]).text("name") == ["=SUM(A1)", 'a,"b"']


def test_kitti_timestamps(data):
    times = read_timestamps(data / "kitti-timing/image_00/timestamps.txt").host
    assert len(times) == 108
    assert times[0] == pytest.approx(1317042145.967790, abs=2e-6)


@pytest.mark.filterwarnings("ignore:.*share a time")
@pytest.mark.parametrize(
    "text",
    [
        "file,host_time,device_time,pps\n" + '"a.png",1700000000.5,3.25,1\n' * 9,
        "2011-09-26 13:02:25.967790592\n" * 9,
    ],
)
def test_damaged_timestamps(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    assert len(read_timestamps(tmp_path / "t.csv").host) == 9
    survive_damage(tmp_path / "t.csv", read_timestamps, 100)
