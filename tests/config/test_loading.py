import re
from pathlib import Path

import pytest

from companion.config.explain import KEYS
from companion.config.loading import load_config, write_config
from companion.config.schema import Config
from drivers.errors import InputError

ONE, TWO = (f"dictionary: 4X4_50, id: {number}, size_m: 1" for number in (1, 2))
PLACED = "pad: a, position_m: [0, 0, 0]"

ROOT = Path(__file__).parents[2]
STORED = Path(__file__).with_name("stored.yaml")


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        (tmp_path / "my.yaml").write_text(text)
        return load_config([tmp_path / "my.yaml"], overrides)

    return load


def test_the_stored_config_still_loads(caplog):
    config = load_config([STORED], [])
    assert (config.link.baud, config.imu.gyroscope_noise_density, config.output.rate_hz) == (1_500_000, 0.001, 40.5)
    assert config.odometry.estimate_extrinsics is False and config.markers[0].dictionary == "4X4_50"
    assert not caplog.text


@pytest.mark.parametrize("text", ["", "# nothing\n", "---\n", "link:\nlog: {}\ncalibration:\nmarkers:\n"])
def test_empty_means_default(load, text):
    assert load(text) == Config()


def test_later_layers_win_key_by_key(tmp_path):
    (tmp_path / "b.yaml").write_text("link:\n  baud: 57600\n  imu_rate_hz: 100\noutput:\ncalibration: /c.yaml\n")
    config = load_config([STORED, tmp_path / "b.yaml"], ["link.baud=9600", "odometry.features=null"])
    assert (config.link.url, config.link.baud, config.link.imu_rate_hz) == ("udpin:127.0.0.1:14555", 9600, 100)
    assert config.output.message == "odometry" and config.calibration == (Path("/c.yaml"),)
    assert config.odometry.features == Config().odometry.features


@pytest.mark.parametrize(
    ("keys", "given", "saved"),
    [
        ("file: a.map", "a.map", None),
        ("file: a.map, save: Yes", None, "a.map"),
        ("file: a.map, save: b.map", "a.map", "b.map"),
        ("save: b.map", None, "b.map"),
        ("file: my.yaml, save: true", "my.yaml", "my.yaml"),
    ],
)
def test_a_map_that_is_to_be_saved_need_not_exist_yet(load, tmp_path, keys, given, saved):
    config = load(f"map: {{{keys}}}").map
    assert [config.given_file, config.saved_file] == [name and tmp_path / name for name in (given, saved)]


def test_a_map_cannot_be_saved_to_nowhere(load):
    with pytest.raises(InputError, match=r"map\.save: true saves to map\.file, which is not set"):
        load("map: {save: true}")


def test_paths_start_from_whoever_names_them(load, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    text = "calibration: a.yaml\nlog: {directory: 2026}\ncamera: {source: 'folder:rec'}\n"
    config = load(text)
    assert (config.calibration, config.log.directory) == ((tmp_path / "a.yaml",), tmp_path / "2026")
    assert config.camera.source == f"folder:{tmp_path}/rec"
    config = load(text, "calibration=[a.yaml, ~/b.yaml]", "camera.source=folder:rec")
    assert config.calibration == (tmp_path / "here/a.yaml", (Path.home() / "b.yaml").resolve())
    assert config.camera.source == f"folder:{tmp_path}/here/rec"


def test_set_takes_text_as_it_is(load):
    pipeline = "v4l2src device=/dev/video0 ! video/x-raw, format: GRAY8 # left"
    assert load("", f"camera.source={pipeline}").camera.source == pipeline


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("link:\n  url: x\n  buad: 1\n", "my.yaml:3: link.buad: unknown key. Did you mean 'link.baud'?"),
        ("link:\n  baudrate:\n", "Did you mean 'link.baud'?"),
        ("odometery:\n  source: vio\n", "my.yaml:1: odometery: unknown key. Did you mean 'odometry'?"),
        ("Linc:\n", "Did you mean 'link'?"),
        ("output:\n  baud: 1\n", "my.yaml:2: output.baud: unknown key. Did you mean 'link.baud'?"),
        ("link:\nurl: x\n", "Did you mean 'link.url'?"),
        ("link:\n  calibration: x\n", "Did you mean 'calibration'?"),
        ("odometry:\n  sorce: vio\n", "Did you mean 'odometry.source'?"),
        ("link.url: x\n", "write 'url:' indented under 'link:'"),
        ("log:\n  zzz: 1\n", "The keys here are: directory"),
        ("link: /dev/ttyTHS2\n", "my.yaml:1: link: expected 'key: value' lines"),
        ("- link\n", "expected 'key: value' lines"),
        ("link:\n  baud: true\n", "my.yaml:2: link.baud: 'true' will not do"),
        ("output:\n  rate_hz: 30 Hz\n", "decimal point"),
        ("log:\n  quota_mb: 8,000\n", "my.yaml:2: log.quota_mb: '8,000' may have a decimal comma or a thousands"),
        ("output:\n  rate_hz: nan\n", "finite"),
        ("output:\n  rate_hz: 5\n", "greater than or equal to 10"),
        ("calibration: {a: b}\n", "calibration: expected a path"),
        ("odometry:\n  priors: plane\n", "my.yaml:2: odometry.priors: 'plane' will not do"),
        ("markers:\n- {dictionary: 4X4_50, id: 7}\n", "my.yaml:2: markers: 'size_m' is missing"),
        ("markers:\n- {dictionary: 4X4_50, id: 7, size: 1}\n", "Did you mean 'markers.size_m'?"),
        ("markers:\n- {dictionary: 4X4_5, id: 7, size_m: 1}\n", "unknown dictionary"),
        ("markers:\n- {dictionary: 4x4_50, id: 50, size_m: 1}\n", "0 to 49"),
        ("gps:\n  antenna_m: [1, 2]\n", "my.yaml:2: gps.antenna_m: expected three numbers"),
        ("gps:\n  antenna_m: [0,1,0,2,0,3]\n", "gps.antenna_m: expected three numbers in brackets, with decimal"),
        ("odometry:\n  sensor_rotation_deg: 0 90 0\n", "sensor_rotation_deg: expected three numbers"),
        ("odometry:\n  sensor_position_m: {x: 1}\n", "sensor_position_m: expected three numbers"),
        ("gps:\n  antenna_m: [1, 2, 3cm]\n", "'3cm' will not do"),
        ("gps:\n  antenna: [1, 2, 3]\n", "Did you mean 'gps.antenna_m'?"),
        ("origin:\n  latitude_deg: 47\n", "my.yaml:1: origin: 'altitude_m' is missing"),
        ("origin:\n  lat: 47\n", "Did you mean 'origin.latitude_deg'?"),
        ("origin: [47, 8, 400]\n", "origin: expected 'key: value' lines, with keys from: latitude_deg"),
        (f"markers:\n- {{{ONE}}}\n- {{dictionary: 4X4_100, id: 1, size_m: 1}}\n", "4X4_100 id 1 is listed twice"),
        (f"markers:\n- {{{ONE}, pad: 1}}\n- {{{TWO}, pad: 1}}\n", "ids 1 and 2 of pad '1' overlap"),
        (f"markers:\n- {{{ONE}, offset_m: [1]}}\n", "expected two numbers"),
        (f"markers:\n- {{{ONE}, position_m: 3}}\n", "expected three numbers"),
        (
            f"markers:\n- {{{ONE}, {PLACED}}}\n- {{{TWO}, {PLACED}, offset_m: [2, 0]}}\n",
            "both have position_m",
        ),
        ("markers: {dictionary: 4X4_50}\n", "expected a list"),
    ],
)
def test_a_mistake_is_located_and_explained(load, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(text)


@pytest.mark.parametrize(
    ("override", "message"),
    [("link.baud", "dotted.key=value"), ("link.bud=1", "Did you mean 'link.baud'"), ("link.baud.x=1", "link.baud")],
)
def test_a_bad_set_is_quoted(load, override, message):
    with pytest.raises(InputError, match=f"--set {override}: .*{message}"):
        load("", override)


def test_other_letter_case_and_decimal_commas_give_the_same_config(load):
    clean = "link: {baud: 921600}\noutput:\n  rate_hz: 30.5\n  message: odometry\ngps:\n  antenna_m: [0.1, 0, -0.25]\n"
    clean += "markers:\n- {dictionary: 4X4_50, size_m: 0.5, id: 7}\ncalibration: Cam.yaml\n"
    saved = "LINK: {Baud: 9,216E5}\nOutput:\n  Rate_Hz: 30,5\n  message: ODOMETRY\nGPS:\n  antenna_m: [0,1, 0, -0,25]\n"
    saved += "Markers:\n- {Dictionary: 4X4_50, size_m: 0,5, ID: 7}\nCalibration: Cam.yaml\n"
    assert load(saved, "Odometry.Source=VIO") == load(clean, "odometry.source=vio")


def test_a_vector_that_is_whole_as_typed_has_no_decimal_comma(load):
    assert load("camera: {rotation_deg: [0,90, 0]}").camera.rotation_deg == (0, 90, 0)


@pytest.mark.parametrize("files", [[], [STORED]])
def test_the_config_in_force_loads_again(tmp_path, files):
    config = load_config(files, ["log.directory=café #1"])
    write_config(tmp_path / "config.yaml", Config())
    write_config(tmp_path / "config.yaml", config)
    assert load_config([tmp_path / "config.yaml"], []) == config


def test_the_origin_and_vectors_are_layered_written_and_unset(load, tmp_path):
    text = "origin: {latitude_deg: 47, longitude_deg: 8, altitude_m: 400}\nodometry: {source: external}\n"
    config = load(text, "origin.altitude_m=1", "gps.antenna_m=[0.1, 0, -2e-1]", "odometry.sensor_rotation_deg=[0,90,0]")
    assert (config.origin.latitude_deg, config.origin.altitude_m, config.gps.antenna_m) == (47, 1, (0.1, 0, -0.2))
    write_config(tmp_path / "config.yaml", config)
    assert load_config([tmp_path / "config.yaml"], []) == config
    assert load(text, "origin=null").origin is None and load("origin: {}\n").origin is None


def test_a_persons_config_is_never_replaced(tmp_path):
    (tmp_path / "config.yaml").write_text("# mine\n")
    with pytest.raises(InputError, match="did not write"):
        write_config(tmp_path / "config.yaml", Config())
    assert (tmp_path / "config.yaml").read_text() == "# mine\n"


@pytest.mark.parametrize("name", ["px4_tx2", "px4_sitl", "ardupilot", "jetson_realsense", "pi5_rangefinder"])
def test_profiles_load(name):
    config = load_config([ROOT / f"config/{name}.yaml"], [])
    assert config.link.url and config.camera.source and (config.calibration or config.camera.rotation_deg)


def test_the_profile_for_external_odometry_needs_no_camera():
    config = load_config([ROOT / "config/external_odometry.yaml"], [])
    assert config.link.url and config.odometry.source == "external" and not config.camera.source


def test_the_reference_gives_every_key_and_its_default():
    rows = dict(re.findall(r"^\| `([\w.]+)` \| (.*?) \|", (ROOT / "docs/config.md").read_text(), re.MULTILINE))
    assert set(rows) == {key for key in KEYS if not any(other.startswith(f"{key}.") for other in KEYS)}
    stated = [f"{key}={default.strip('`')}" for key, default in rows.items() if default.startswith("`")]
    assert load_config([], [each for each in stated if not each.startswith("markers.")]) == Config()
    for section, values in Config().model_dump().items():
        for key, value in values.items() if isinstance(values, dict) else ():
            assert rows[f"{section}.{key}"].startswith("`") == (value is not None)
