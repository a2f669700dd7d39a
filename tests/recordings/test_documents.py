import pytest

from drivers.errors import InputError
from drivers.recordings.documents import parse_yaml, read_yaml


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
