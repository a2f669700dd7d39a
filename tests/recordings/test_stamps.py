"""The repair of time, through each kind of reader."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.errors import InputError
from drivers.recordings.opening import open_recording
from drivers.recordings.stamps import rising
from drivers.samples import NS_PER_S, ImuSample
from tests.properties.seeded import seeded
from tools.bench.bags import writing_bag

START_NS, STEP_NS, COUNT = 1_700_000_000 * NS_PER_S, 10_000_000, 1000
TRUE_NS = START_NS + STEP_NS * np.arange(COUNT)
TO_BOOT_S = 84 - START_NS // NS_PER_S


def shifted(first, last, seconds):
    stamps = TRUE_NS.copy()
    stamps[first:last] += round(seconds * NS_PER_S)
    return stamps


def written(folder, form, stamps, order=None):
    """Each sample's gyro holds its number, and a bag records it at its true time."""
    order = range(len(stamps)) if order is None else order
    if form == "table":
        (folder / "imu0").mkdir()
        (folder / "imu0/data.csv").write_text("".join(f"{stamps[n]},{n / 10**6},0,0,0,0,9.8\n" for n in order))
        return open_recording(folder)
    with writing_bag(folder / "a.bag", "bag") as bag:
        for n in order:
            bag.imu(ImuSample(int(stamps[n]), [n / 10**6, 0, 0], [0, 0, 9.8]), at_ns=START_NS + n * STEP_NS)
    return open_recording(folder / "a.bag")


def numbers(recording):
    return [round(each.gyro[0] * 10**6) for each in recording.imu()]


@pytest.mark.parametrize("form", ["table", "bag", "log"])
@pytest.mark.parametrize(
    ("first", "last", "seconds"),
    [
        (0, 40, TO_BOOT_S),
        (0, 400, TO_BOOT_S),
        (0, 40, 3),
        (0, 300, 30),
        (400, 600, 3600),
        (300, 400, 4.3),
        (300, 700, 0.8),
        (500, 520, -0.3),
        (500, 501, 0.2),
        (700, COUNT, -5),
        (COUNT - 1, COUNT, 10**6),
    ],
)
def test_the_minority_of_stamps_goes(tmp_path, caplog, form, first, last, seconds):
    stamps, expected = shifted(first, last, seconds), [*range(first), *range(last, COUNT)]
    if form == "log":
        assert np.flatnonzero(rising(stamps)[0]).tolist() == expected
        return
    recording = written(tmp_path, form, stamps)
    assert numbers(recording) == expected
    assert (recording.start_ns, recording.end_ns) == (TRUE_NS[expected[0]], TRUE_NS[expected[-1]])
    [message] = caplog.messages
    assert f" {last - first} " in message and f"another clock, skipped: {stamps[first]} ns" in message
    assert ("ahead of" if seconds > 0 else "behind") in message


def test_a_bags_images_that_leap_ahead_and_come_back_go(tmp_path, caplog):
    with writing_bag(tmp_path / "a.bag", "bag") as bag:
        for index, time_ns in enumerate(shifted(300, 400, 4.3)[::5].tolist()):
            bag.image("/image_raw", time_ns, np.full((4, 4), index, np.uint8))
    shots = open_recording(tmp_path / "a.bag").shots(["cam0"])
    assert [time_ns for time_ns, _ in shots] == [*TRUE_NS[:300:5], *TRUE_NS[400::5]]
    assert "message 61: 20 messages on another clock" in caplog.text and "4.3 s ahead" in caplog.text


def test_the_majority_stays_even_if_it_is_the_one_that_leapt(tmp_path):
    assert numbers(written(tmp_path, "table", shifted(100, 900, 20))) == list(range(100, 900))


def test_a_recorders_own_clock_tells_a_step_from_a_pause(tmp_path):
    stamps = shifted(0, 300, -20)
    assert numbers(written(tmp_path, "bag", stamps)) == list(range(300, COUNT))
    assert numbers(written(tmp_path, "table", stamps)) == list(range(COUNT))


@pytest.mark.parametrize(
    "order",
    [
        [*range(200), *range(260, 500), *range(800, COUNT)],
        [*range(300), *range(350, 400), *range(300, 350), *range(400, COUNT)],
        [*range(300), 400, *range(300, 400), *range(401, COUNT)],
        [*range(300), *range(301, 400), 300, *range(400, COUNT)],
        [*range(500), *range(350, COUNT)],
    ],
    ids=["dropouts", "blocks exchanged", "a row early", "a row late", "rows copied"],
)
def test_right_stamps_all_stay(tmp_path, caplog, order):
    assert numbers(written(tmp_path, "table", TRUE_NS, order)) == sorted(set(order))
    assert "another clock" not in caplog.text


def test_a_clock_that_is_set_back_a_little_costs_no_half_of_the_flight(tmp_path):
    assert len(numbers(written(tmp_path, "table", shifted(500, COUNT, -0.053)))) == COUNT
    assert rising(shifted(500, COUNT, -0.053))[0].sum() == COUNT - 5


def test_a_sensor_keeps_the_clock_that_the_imu_has(tmp_path):
    written(tmp_path, "table", TRUE_NS)
    (tmp_path / "baro0").mkdir()
    (tmp_path / "baro0/data.csv").write_text("".join(f"{t},96000,20\n" for t in shifted(0, 600, TO_BOOT_S)[::10]))
    [baro] = [each for each in open_recording(tmp_path).contents() if each.sensor == "baro0"]
    assert (baro.span.rows, baro.span.start_ns) == (40, TRUE_NS[600])


@pytest.mark.parametrize("form", ["table", "bag"])
@pytest.mark.parametrize("burst", [2, 4, 10])
@pytest.mark.parametrize("apart_ns", [20_000, 0])
def test_an_imu_that_is_stamped_in_bursts_is_spread_out(tmp_path, caplog, form, burst, apart_ns):
    places = np.arange(COUNT)
    recording = written(
        tmp_path, form, TRUE_NS[places // burst * burst + burst - 1] + apart_ns * (places % burst - burst + 1)
    )
    assert np.abs([each.time_ns for each in recording.imu()] - TRUE_NS).max() < STEP_NS / 2
    assert recording.imu_rate_hz == pytest.approx(100) and "stamps them on arrival" in caplog.text


@pytest.mark.parametrize(("stamps", "order"), [(TRUE_NS, np.arange(COUNT).repeat(2)), (TRUE_NS // 10**9 * 10**9, None)])
def test_copied_rows_and_stamps_in_whole_seconds_are_not_taken_for_bursts(tmp_path, stamps, order):
    with pytest.raises(InputError, match="repeated stamp"):
        numbers(written(tmp_path, "table", stamps, order))


def test_stamps_on_many_clocks_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"on another clock.*Likely causes"):
        written(tmp_path, "table", TRUE_NS - np.arange(COUNT) // 200 * 10 * NS_PER_S).start_ns  # noqa: B018


@seeded(60)
@given(seed=st.integers(0, 999), jitter=st.floats(0, 0.45), lost=st.floats(0, 0.3), first=st.integers(30, 500))
def test_jitter_and_dropouts_neither_hide_a_leap_nor_make_one(seed, jitter, lost, first):
    random = np.random.default_rng(seed)
    stamps = (TRUE_NS + (random.uniform(-jitter, jitter, COUNT) * STEP_NS).astype(int))[random.random(COUNT) >= lost]
    assert rising(stamps)[0].all()
    is_wrong = (np.arange(len(stamps)) >= first) & (np.arange(len(stamps)) < first + 100)
    leap_ns = int(random.choice([-1, 1]) * 10 ** random.uniform(9, 17))
    assert np.array_equal(rising(stamps + is_wrong * leap_ns)[0], ~is_wrong)


@seeded(150)
@given(st.lists(st.integers(-(2**63) + 1, 2**63 - 1) | st.integers(0, 50), max_size=40))
def test_any_stamps_come_out_rising(stamps):
    kept = [each for each, is_kept in zip(stamps, rising(stamps)[0], strict=True) if is_kept]
    assert kept == sorted(set(kept)) and bool(kept) == bool(stamps)
