import math
import tracemalloc

import pytest

from drivers.errors import InputError
from drivers.recordings.rows import REORDER_ROWS
from drivers.recordings.text.tables import Columns, Table

COLUMNS = Columns(("a_x", "a_y"))
T = 1_700_000_000_000_000_001  # not representable as a float
PLAIN = f"#timestamp [ns],a_x [m/s²],a_y\n{T},1.25,-2.5\n{T + 5},3.75,4.5\n"
ROWS = [(T, [1.25, -2.5]), (T + 5, [3.75, 4.5])]


@pytest.fixture
def read(tmp_path):
    def read(content, columns=COLUMNS):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [(row.time_ns, row.numbers) for row in Table(path, columns)]

    return read


def rows_at(stamps):
    return "".join(f"{stamp},1.5,2.5\n" for stamp in stamps)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_newlines(read, caplog, encoding, newline):
    assert read(PLAIN.replace("\n", newline).encode(encoding)) == ROWS
    assert not caplog.text


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace(".", ","),
        PLAIN.replace("\n", ",,\n\n,,,\n"),
        "Flight 3, roof\n\n" + PLAIN.upper(),
        PLAIN.rstrip(),
        PLAIN + "\0" * 100,
        f"{T}  1,25 -2,5\n{T + 5} 3,75  4,5\n",
        f'"{T}","1,25","-2,5"\n"{T + 5}","3,75","4,5"\n',
        f"{T:,};1,25;-2,5\n{T + 5:,};3,75;4,5\n",
        "1.700000000000000001E+18,1.25,-2.5\n1.700000000000000006e18,3.75,4.5\n",
        f"row,a_y,time,a_x\n0,-2.5,{T},1.25\n1,4.5,{T + 5},3.75\n",
    ],
)
def test_forms_that_mean_the_same(read, caplog, content):
    assert read(content) == ROWS
    assert not caplog.text


@pytest.mark.parametrize(
    ("extra", "said"),
    [
        (f"{T + 9},nan,1.0\n", "non-finite"),
        (f"{T + 9},,1.0\n", "missing"),
        (f"{T + 9},#REF!,1.0\n", "unreadable"),
        (f"{T + 9},1.0,2.0{T + 10},1.0,2.0\n", "unreadable"),
        ("1e400,1.0,2.0\n", "impossible stamp"),
        ("nan,1.0,2.0\n", "unreadable"),
        (f"{T + 5},9.0,9.0\n", "repeated"),
        (f"{T + 9},1e200,1.0\n", "'1e200' in column 2"),
        (f"{T + 9},1.0", "cut short"),
        (f"{T + 9},1.0,4.", "cut short"),
    ],
)
def test_a_bad_row_is_skipped_and_named_once(read, caplog, extra, said):
    assert read(PLAIN + extra) == ROWS
    [message] = caplog.messages
    assert "data.csv:4" in message and said in message


@pytest.mark.parametrize(
    ("row", "numbers"),
    [
        (f'"{T:,}","1,488.25",47.39', [1488.25, 47.39]),
        (f'{T},"1,488",47.39', [1488, 47.39]),
        (f"{T};1.488,25;47,39", [1488.25, 47.39]),
        (f"{T};-1.488;47,39", [-1488, 47.39]),
        (f"{T};1 488,25;0,125", [1488.25, 0.125]),
        (f"{T};1'488.25;1.125", [1488.25, 1.125]),
        (f"{T};1,488;47,39", [1.488, 47.39]),
    ],
)
def test_marks_between_thousands(read, row, numbers):
    assert read(f"{row}\n") == [(T, numbers)]


def test_an_unreadable_cell_is_named(read):
    with pytest.raises(InputError, match=r"data.csv:2: .*'1.25 m' in column 2 \(a_x\)"):
        read(PLAIN.replace("1.25", "1.25 m").replace("3.75", "3.75 m"))


def test_unknown_values_pass_where_allowed(read):
    [(_, numbers)] = read("5,1.5,\n", Columns(("a", "b"), may_be_unknown=("b",)))
    assert numbers[0] == 1.5 and math.isnan(numbers[1])


def test_nearby_rows_are_sorted(read, caplog):
    assert [stamp for stamp, _ in read(rows_at([1, 3, 2, 4]))] == [1, 2, 3, 4]
    assert "data.csv:3" in caplog.text


def test_a_wild_stamp_costs_no_other_row(read, caplog):
    stamps = list(range(2 * REORDER_ROWS))
    assert [stamp for stamp, _ in read(rows_at([*stamps[:9], T, *stamps[9:]]))] == stamps
    assert f"data.csv:10: 1 row on another clock, skipped: {T} ns is 53.9 years ahead" in caplog.text


def test_finely_rounded_stamps_are_used_with_a_warning(read, caplog):
    rows = read(rows_at(["1.70000000000501E+018", "1.70000000001E+018"]))
    assert [stamp for stamp, _ in rows] == [1_700_000_000_005_010_000, 1_700_000_000_010_000_000]
    assert "rounded to 1e-05 s" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (rows_at(["1.70001E+18"] * 9), "data.csv:1.*spreadsheet"),
        (rows_at(f"1700000000.{step:03d}" for step in range(9)), "read as nanoseconds. Likely causes"),
        (rows_at(range(4 * REORDER_ROWS, 0, -1)), "Sort the file"),
        ("#t,a_x,a_y\n5,1,25,2,5\n", "data.csv:2: commas separate both"),
        ("#t,a_y,other\n5,1.5,2.5\n", "'a_y' in column 2"),
        ("#t,a_x\n5,1.5\n", "data.csv:2.*needs 3 columns"),
        (bytes(range(256)), "not a full row"),
    ],
)
def test_refusals_name_their_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_memory_does_not_grow_with_length(tmp_path):
    peaks = []
    for count in (1_000, 10_000):
        (tmp_path / "data.csv").write_text(rows_at(range(T, T + count)))
        tracemalloc.start()
        assert sum(1 for _ in Table(tmp_path / "data.csv", COLUMNS)) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    "text",
    [
        "TIME,Longitude,Latitude\n1,8.5,47.5\n",
        '"1 47.5 8.5",,\n',
        "1,\uff14\uff17\uff0e\uff15,8.5\n",
    ],
)
def test_long_names_a_row_in_one_cell_and_wide_digits(tmp_path, text):
    (path := tmp_path / "data.csv").write_text(text)
    assert [row.numbers for row in Table(path, Columns(("lat", "lon")))] == [[47.5, 8.5]]


def test_a_spoilt_first_row_is_not_taken_for_a_title(tmp_path, caplog):
    (path := tmp_path / "data.csv").write_text("about 1700000000000,a.png\n1700000000001,b.png\n")
    assert Table(path, Columns(("filename",), is_text=True)).span.rows == 1
    assert "data.csv:1: 1 row unreadable" in caplog.text
