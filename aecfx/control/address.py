"""Where the user's servers listen, and their tokens, in files that only the user can read.

A file outlives its server. The next one takes the same port and token, so an open page finds it.
"""

import hmac
import http.client
import json
import secrets
import socket
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from platformdirs import user_state_path

HOST = "127.0.0.1"
CHALLENGE_HEADER, PROOF_HEADER = "Aecfx-Challenge", "Aecfx-Proof"
ANSWER_S = 5.0


class Address(NamedTuple):
    port: int
    token: str

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}/{self.token}/"

    def proof(self, challenge: str) -> str:
        """That a server knows the token, before a client gives it away to whoever has the port."""
        message = f"{self.port} {challenge}".encode(errors="replace")
        return hmac.new(self.token.encode(), message, "sha256").hexdigest()

    def is_served(self) -> bool:
        challenge = secrets.token_hex()
        connection = http.client.HTTPConnection(HOST, self.port, timeout=ANSWER_S)
        try:
            connection.request("GET", "/", headers={CHALLENGE_HEADER: challenge})
            return connection.getresponse().getheader(PROOF_HEADER) == self.proof(challenge)
        except (OSError, http.client.HTTPException):
            return False
        finally:
            connection.close()


def folder() -> Path:
    """A home folder may be shared among machines."""
    return user_state_path("aecfx") / "control" / socket.gethostname()


def write_private(name: str, text: str) -> Path:
    folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    unfinished = folder() / f".{name}.{secrets.token_hex(4)}"
    unfinished.touch(mode=0o600, exist_ok=False)
    unfinished.write_text(text)
    return unfinished.replace(folder() / name)


def running_calls() -> dict[int, Address]:
    """By their numbers."""
    names = (path.stem.removeprefix("call-") for path in folder().glob("call-*.json"))
    found = {int(name): _read(f"call-{name}") for name in names if name.isdecimal()}
    return {n: address for n, address in sorted(found.items()) if address and address.is_served()}


def listen(kind: str) -> tuple[socket.socket, Address]:
    """At the first of the user's addresses for this kind of server that is free."""
    for number in count(1):
        if known := _read(name := f"{kind}-{number}"):
            with suppress(OSError):
                return socket.create_server((HOST, known.port)), known
            if known.is_served():
                continue
        listener = socket.create_server((HOST, 0))
        address = Address(listener.getsockname()[1], secrets.token_urlsafe(32))
        try:
            write_private(f"{name}.json", json.dumps(address._asdict()))
        except OSError:
            listener.close()
            raise
        return listener, address
    raise AssertionError


def _read(name: str) -> Address | None:
    with suppress(OSError, ValueError, TypeError):
        address = Address(**json.loads((folder() / f"{name}.json").read_bytes()))
        if (
            type(address.port) is int
            and 0 < address.port < 1 << 16
            and len(str(address.token)) > 30
        ):
            return address._replace(token=str(address.token))
    return None
