import re
from pathlib import Path

import pytest

from companion.sim.faults import GpsJump
from companion.sim.scenario import Scenario, load_scenario
from drivers.errors import InputError


def load(tmp_path, text):
    (tmp_path / "flight.yaml").write_text(text)
    return load_scenario(str(tmp_path / "flight.yaml"))


def test_a_file_gives_typed_faults_and_a_texture_beside_it(tmp_path):
    scenario = load(tmp_path, "scene: {texture: a.jpg}\nfaults:\n- {kind: gps_jump, start_s: 1e1, east_m: 3}\n")
    assert scenario.faults == (GpsJump(start_s=10, east_m=3),)
    assert scenario.scene.texture == tmp_path / "a.jpg"
    assert load(tmp_path, "# nothing\n") == Scenario()


def test_the_example_in_the_manual_loads(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text()
    assert load(tmp_path, re.search(r"```yaml\n(.*?)```", manual, re.DOTALL)[1]).faults


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(InputError, match="circuit, demo, high, hover, pad"):
        load_scenario("hoover")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("heading_deg: 3\nduration: 5", r"flight.yaml:2: duration: .*'duration_s'"),
        ("camera: {facng: down}", "'facing'"),
        ("camera: {zzz: 1}", "Use one of: facing, stereo"),
        ("camera: {facing: up}", "'forward' or 'down'"),
        ("camera: down", "keys from: facing"),
        ("camera: {distortion: [0.1]}", "4 or 5"),
        ("route: {waypoints: [{upp_m: 2}]}", "'up_m'"),
        ("route: {waypoints: [{forward_m: 2}]}", "'up_m' is missing"),
        ("route: {waypoints: [[1, 2, 3]]}", "keys from: forward_m"),
        ("route: {start_in_air: true}", "first waypoint"),
        ("faults: [{kind: gps_outtage, start_s: 1}]", "'gps_outage'"),
        ("faults: [{kind: blur, start_s: 1, defocus: 2}]", "'defocus_px'"),
        ("faults: [{kind: blur, start_s: -1}]", "greater than or equal to 0"),
        ("faults: [{start_s: 1}]", "needs a kind"),
        ("faults: [blur]", "needs a kind"),
        ("faults: blur", "expected a list"),
        ("rig_errors: {rotation_deg: [1, 2]}", "item 3 is missing"),
        ("duration_s: 5 s", "no unit"),
        ("duration_s: nan", "finite"),
        ("duration_s:", "no value"),
        ("- 1", "keys from: duration_s"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, text)
