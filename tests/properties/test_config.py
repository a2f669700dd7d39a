import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from companion.config.explain import KEYS
from companion.config.loading import load_config, write_config
from drivers.errors import InputError
from tests.properties.seeded import seeded

WORDS = st.sampled_from(sorted({word for key in KEYS for word in key.split(".")}))
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text("az09.,-e/~: #é\0", max_size=6)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2), max_leaves=4
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("config")


@seeded(150)
@given(key=st.sampled_from(KEYS), value=VALUES, is_option=st.booleans())
def test_any_value_is_refused_by_place_or_loads_again_as_saved(folder, key, value, is_option):
    document = value
    for word in reversed(key.split(".")):
        document = {word: [document] if word == "markers" else document}
    (path := folder / "my.yaml").write_text(yaml.safe_dump(document))
    try:
        config = load_config([], [f"{key}={value}"]) if is_option else load_config([path], [])
    except InputError as error:
        assert ("--set" if is_option else "my.yaml") in str(error)
        return
    write_config(folder / "saved.yaml", config)
    assert load_config([folder / "saved.yaml"], []) == config


@seeded(40)
@given(
    antenna=st.tuples(*[st.floats(-9, 9)] * 3),
    latency=st.floats(0, 0.5),
    case=st.sampled_from([str, str.upper, str.title]),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_come_through_any_spelling(folder, antenna, latency, case, mark, encoding):
    text = f"gps:\r\n  antenna_m: {list(antenna)}\r\n  latency_s: {latency:.17e}\r\n"
    (path := folder / "my.yaml").write_bytes(case(text.replace(".", mark)).encode(encoding))
    gps = load_config([path], []).gps
    assert (gps.antenna_m, gps.latency_s) == (antenna, latency)
