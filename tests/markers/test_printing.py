import re
import shutil
import subprocess
from xml.etree import ElementTree

import cv2
import numpy as np
import pytest
from typer.testing import CliRunner

from companion.cli.main import app
from companion.config.dictionaries import dictionary_named
from companion.config.loading import load_config
from companion.markers.design import standard_pad
from companion.markers.printing import pages_of
from drivers.errors import InputError

PX_PER_MM = 3


def write(tmp_path, name, *options):
    """Returns the markers of the lines that it printed."""
    result = CliRunner().invoke(app, ["marker", "--out", str(tmp_path / name), *options], catch_exceptions=False)
    (tmp_path / "lines.yaml").write_text(result.stdout)
    return load_config([tmp_path / "lines.yaml"], []).markers


def drawn(size_mm, boxes):
    image = np.full(np.round(PX_PER_MM * np.array(size_mm[::-1])).astype(int), 255, np.uint8)
    for left, top, right, bottom in np.round(PX_PER_MM * np.array(boxes)).astype(int):
        image[top:bottom, left:right] = 0
    return image


def assert_matches(image, markers):
    """By OpenCV's own detector, so that a mirrored or turned print would show."""
    corners, ids, _ = cv2.aruco.ArucoDetector(dictionary_named(markers[0].dictionary)).detectMarkers(image)
    found = {int(number): each[0] / PX_PER_MM / 1000 for number, each in zip(np.ravel(ids), corners, strict=True)}
    assert sorted(found) == [each.id for each in markers]
    origin = found[markers[0].id].mean(0) - [markers[0].offset_m[1], -markers[0].offset_m[0]]
    for each in markers:
        square = each.size_m / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        np.testing.assert_allclose(
            found[each.id] - origin, square + np.array([each.offset_m[1], -each.offset_m[0]]), atol=7e-4
        )


@pytest.mark.parametrize(
    "options", [[], ["--single", "--size", "0.12", "--id", "7"], ["--dictionary", "apriltag_36h11", "--name", "no: 1"]]
)
def test_the_svg_is_true_to_its_config_lines(tmp_path, options):
    markers = write(tmp_path, "pad.svg", *options)
    svg = ElementTree.parse(tmp_path / "pad.svg").getroot()
    size = [float(svg.get(key).removesuffix("mm")) for key in ("width", "height")]
    assert [float(each) for each in svg.get("viewBox").split()] == [0, 0, *size]
    boxes = np.array(re.findall(r"M(\S+) (\S+?)H(\S+?)V(\S+?)H", svg.find("{*}path").get("d").replace("Z", " ")), float)
    assert_matches(drawn(size, boxes), markers)
    assert np.isclose(boxes[:, 2] - boxes[:, 0], 100.2).any() and "must be 100 mm" in "".join(svg.itertext())


@pytest.mark.skipif(not shutil.which("pdftoppm"), reason="needs poppler's pdftoppm")
def test_the_pdf_is_true_to_its_config_lines(tmp_path):
    markers = write(tmp_path, "pad.pdf")
    command = ["pdftoppm", "-r", str(25.4 * PX_PER_MM), "-gray", "-singlefile", "pad.pdf", "pad"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert_matches(cv2.imread(str(tmp_path / "pad.pgm"), cv2.IMREAD_GRAYSCALE), markers)


def test_tiles_join_into_the_pad(tmp_path):
    markers = standard_pad(size_m=0.45)  # its tiles are whole pixels wide
    pages = pages_of(markers, "A3")
    assert len(pages) == 9 and all(tuple(page.size) == (297, 420) for page in pages)
    tiles = [drawn(page.size, page.black)[30 : 30 + 786, 30 : 30 + 600] for page in pages]
    assert_matches(np.block([tiles[:3], tiles[3:6], tiles[6:]]), markers)
    write(tmp_path, "pad.pdf", "--paper", "a3", "--size", "0.45")
    assert b"/Count 9" in (tmp_path / "pad.pdf").read_bytes()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("pad.png", [], "end the name with .pdf or .svg"),
        ("pad.pdf", ["--size", "50"], "in metres"),
        ("pad.pdf", ["--size", "nan"], "in metres"),
        ("pad.pdf", ["--id", "45"], "12 ids in a row"),
        ("pad.pdf", ["--dictionary", "4x4"], "unknown dictionary"),
        ("pad.pdf", ["--paper", "B5"], "one of A4"),
        ("pad.svg", ["--paper", "A4"], "has no pages"),
    ],
)
def test_bad_options_write_nothing(tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        write(tmp_path, name, *options)
    assert not list(tmp_path.iterdir())
