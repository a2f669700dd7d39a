"""Where the page is served, and who may see it."""

import hmac
import re
from dataclasses import dataclass
from urllib.parse import urlencode

from drivers.errors import InputError

_LOOPBACK = "127.0.0.1", "::1", "localhost"
_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9._-]+))(?::(?P<port>[0-9]{1,5}))?")
_HIGHEST_PORT = 65535
_MAKE_ONE = "`openssl rand -hex 16` makes a good one"


@dataclass(frozen=True, slots=True)
class Access:
    host: str
    port: int
    token: str | None

    @classmethod
    def checked(cls, listen: str, token: str | None) -> "Access":
        host, port = _host_and_port(listen)
        if port is None or port > _HIGHEST_PORT:
            raise InputError(
                f"--listen: cannot use '{listen}'. Give HOST:PORT, as in 192.168.1.5:8350 or [::1]:8350, "
                f"with a port of up to {_HIGHEST_PORT}."
            )
        if token is not None and not (token.strip() and token.isprintable()):
            raise InputError(f"--token is empty or is not printable text. Give a secret: {_MAKE_ONE}.")
        if token is None and host not in _LOOPBACK:
            raise InputError(
                f"--listen {listen} may show the camera to other machines, so it needs --token. {_MAKE_ONE}."
            )
        return cls(host, port, token)

    def url(self, host: str, port: int) -> str:
        query = f"?{urlencode({'token': self.token})}" if self.token else ""
        return f"http://{f'[{host}]' if ':' in host else host}:{port}/{query}"

    def refusal(self, host_header: str, token: str) -> str | None:
        if self.token:
            is_right = hmac.compare_digest(token.encode(), self.token.encode())
            return (
                None if is_right else "The token is missing or wrong. Open the address that `companion view` printed."
            )
        # Any site can point a name of its own at 127.0.0.1 and then read from it, but the browser sends that name.
        # The port is not compared, as a tunnel may change it.
        if _host_and_port(host_header)[0] not in _LOOPBACK:
            return "Without a token, the page is served only as localhost, 127.0.0.1 or [::1]."
        return None


def _host_and_port(address: str) -> tuple[str, int | None]:
    if not (match := _ADDRESS.fullmatch(address.lower())):
        return "", None
    return match["ipv6"] or match["name"], int(match["port"]) if match["port"] else None
