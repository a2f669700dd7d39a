import json
import socket
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

import pytest
from typer.testing import CliRunner

from companion.cli.main import app
from companion.service.local_sockets import StatusServer, read_status
from companion.view import server, state
from companion.view.access import Access
from companion.view.state import FlownPath, State
from drivers.errors import InputError
from tests.view.serving import ask, served
from tests.waiting import until

PATHS = "/", "/state", "/images"


def health_at(uptime_s, position_m):
    return {"uptime_s": uptime_s, "output": {"obstacle": "", "position_m": position_m}, "sources": {}}


@pytest.mark.parametrize(
    ("listen", "token", "words"),
    [
        ("127.0.0.2:8350", None, "needs --token"),
        ("127.0.0.2:8350", "", "--token is empty"),
        ("127.0.0.1:8350", "a\nb", "not printable"),
        ("8350", None, "HOST:PORT"),
        (":8350", None, "HOST:PORT"),
        ("127.0.0.1", None, "HOST:PORT"),
        ("127.0.0.1:65536", None, "up to 65535"),
    ],
)
def test_bad_options_name_their_cause(listen, token, words):
    with pytest.raises(InputError, match=words):
        Access.checked(listen, token)


def test_the_default_is_loopback():
    assert "127.0.0.1:8350" in CliRunner().invoke(app, ["view", "--help"]).output


def test_a_port_in_use_is_bad_input(tmp_path):
    with (
        served(tmp_path) as url,
        pytest.raises(InputError, match="already in use"),
        served(tmp_path, urlsplit(url).netloc),
    ):
        pass


def test_without_a_token_it_answers_only_to_the_names_of_loopback(tmp_path):
    with served(tmp_path) as url:
        for path in PATHS:
            for host in "localhost:9000", "LOCALHOST", "127.0.0.1:1", "[::1]:8350":
                assert ask(url, path, Host=host)[0] == 200
            for host in "rebound.example:8350", "localhost.example", "127.0.0.1.example", "a@localhost", "":
                assert ask(url, path, Host=host)[0] == 403


def test_with_a_token_every_path_needs_it_and_none_is_logged(tmp_path, capsys):
    with served(tmp_path, "127.0.0.2:0", "sé cret&1") as url:
        query = urlsplit(url).query
        for path in PATHS:
            assert ask(url, f"{path}?{query}", Host="aircraft.example")[0] == 200
            for wrong in "", "?token=", f"?{query[:-1]}", f"?{query}1", "?token=%ff":
                assert ask(url, path + wrong, Host="localhost")[0] == 403
    assert capsys.readouterr().err == ""


def test_it_is_read_only_and_serves_no_files(tmp_path):
    (tmp_path / "flight-00001.mcap").touch()
    with served(tmp_path) as url:
        assert {ask(url, "/state", method)[0] for method in ("POST", "PUT", "DELETE")} == {501}
        assert {ask(url, path)[0] for path in ("/flight-00001.mcap", "/page.js", "/../server.py")} == {404}


def test_silent_browsers_hold_up_no_other_and_their_number_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "_MOST_CONNECTIONS", 4)
    with served(tmp_path) as url, ExitStack() as stack:

        def connected():
            return stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port), 5))

        for _ in range(3):
            connected()
        assert ask(url, "/")[0] == 200
        connected()
        assert connected().recv(1) == b""


def test_it_asks_the_daemon_only_for_a_page_and_once_for_many(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(state, "read_status", asked.append)
    monkeypatch.setattr(server, "_STATE_EVERY_S", 1000)
    with served(tmp_path) as url:
        assert ask(url, "/")[0] == 200 and not asked
        answers = [json.loads(ask(url, "/state")[1]) for _ in range(3)]
    assert asked == [tmp_path] and f"No daemon is running with log.directory {tmp_path}" in answers[-1]["headline"]


def test_the_path_outlasts_a_daemon_and_begins_anew_with_the_next(tmp_path):
    shown = State(tmp_path)
    for uptime_s, position_m in (1000, [1, 2, 3]), (0, [4, 5, 6]):
        with closing(StatusServer(tmp_path)) as status:
            status.offer(health_at(uptime_s, position_m))
            until(lambda: shown.read()["health"])
        after = shown.read()
        assert after["health"] is None and after["path"] == [[position_m]]


def test_a_stuck_daemons_last_record_is_not_shown_as_the_present(tmp_path, monkeypatch):
    monkeypatch.setattr(state, "_STUCK_AFTER_S", 0)
    with closing(StatusServer(tmp_path)) as status:
        status.offer(health_at(1, [1, 2, 3]))
        until(lambda: read_status(tmp_path))
        shown = State(tmp_path).read()
    assert shown["health"] is None and "stuck" in shown["headline"]


def test_the_path_has_gaps_where_it_is_unknown_and_stays_small():
    path = FlownPath()
    for time_s, north in (0, 0), (0.5, 1), (1, None), (1.5, 2), (2, 2.001), (60, 3):
        path.add(time_s, [] if north is None else [north, 0, 0])
    assert [[each[0] for each in stretch] for stretch in path.stretches] == [[0, 1], [2], [3]]
    for step in range(1, 7201):
        path.add(60 + step / 2, [3 + step, 0, 0])
    last = path.stretches[-1]
    assert 200 < len(last) <= 1000 and last[0][0] == 3 and last[-1][0] > 7150
