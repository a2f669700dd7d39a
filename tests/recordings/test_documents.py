import pytest

from drivers.errors import InputError
from drivers.files.documents import parse_yaml, read_yaml


def test_opencv_dialect_and_numbers():
    text = "%YAML:1.0 # note\n---\nm: !!opencv-matrix\n  rows: 1\n  data: [1e-3, 010, 2.]\nA:\t5\t# tabs\n"
    document = parse_yaml(text, "f")
    assert document.require("m").numbers() == [0.001, 10, 2]
    assert document.require("a").number() == 5
    assert document.require("a").place == "f:6"


def test_a_code_page_warns_only_outside_comments(tmp_path, caplog):
    path = tmp_path / "f.yaml"
    path.write_bytes("a: 1 # 20 °C\nb: café\n".encode("cp1252"))
    assert read_yaml(path).plain() == {"a": "1", "b": "café"}
    [message] = caplog.messages
    assert "f.yaml:2" in message


ALIAS_BOMB = "k0: &k0 [1, 1]\n" + "".join(f"k{n + 1}: &k{n + 1} [{f'*k{n}, ' * 9}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: 1\nb: 2\na: 3\n", "f:3: 'a' is already set on line 1"),
        ("a:\n\tb: 1\n", "f:2.*not tabs"),
        ("a: [1, 2\nb: 3\n", "f:2.*starts on line 1"),
        ("a: 1\n---\nb: 2\n", "f:3: a second document"),
        ("a: \u201cx\u201d\n", "f:1.*curly"),
        ("a: \x01\n", "not a text file"),
        ("a: &a [*a]\n", "aliases"),
        pytest.param(ALIAS_BOMB, "aliases", id="aliases"),
        pytest.param("[" * 600 + "]" * 600, "deep|levels", id="nesting"),
    ],
)
def test_refusals_name_the_line(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_yaml(text, "f")


@pytest.mark.parametrize("text", ["```yaml\na: [1, 2]\n```\n", '{\n\t// note\n\t"A":[1,2]\n}'])
def test_a_copied_block_and_json(text):
    assert parse_yaml(text, "f").require("a").numbers() == [1, 2]


@pytest.mark.parametrize(
    ("text", "count", "numbers"),
    [
        ("[458,654, -0,5, 2]", 3, [458.654, -0.5, 2]),
        ("[752,480]", 2, [752, 480]),
        ("[1,0, 0,1]", 4, [1, 0, 0, 1]),
        ("[0,0, 0,0]", None, [0, 0, 0, 0]),
        ("- 0,25\n- 1,5e-3", 2, [0.25, 0.0015]),
    ],
)
def test_decimal_commas_are_told_from_those_of_the_list(text, count, numbers):
    assert parse_yaml(text, "f").numbers(count) == numbers


@pytest.mark.parametrize(
    ("text", "cause"),
    [("#" * 1_000_001, "too large"), ('{"a":' * 30 + "1" + "}" * 30, "levels"), ("[" + "1," * 60_000 + "]", "values")],
    ids=["size", "depth", "values"],
)
def test_limits_hold_for_json_too(tmp_path, text, cause):
    (path := tmp_path / "f.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_yaml(path)
