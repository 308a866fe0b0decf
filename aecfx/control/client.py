"""Asks a running call."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from websockets.exceptions import WebSocketException
from websockets.sync.client import connect

from aecfx.control.address import Address, running_calls
from aecfx.errors import LimitError, ParameterError, RunError

MOST_REQUEST_BYTES = 256 << 10  # parsing more would hold up the audio
ANSWER_S = 120.0  # a new plugin may have to be compiled
START_ONE = (
    "Start one with `aecfx live --virtual` or `aecfx service install`, without --no-control."
)

Ask = Callable[..., Any]  # takes a method's name and its parameters


def find_call(number: int | None) -> Address:
    calls = running_calls()
    if not calls:
        raise RunError(f"No call is running. {START_ONE}")
    if number is None and len(calls) == 1:
        return next(iter(calls.values()))
    if number not in calls:
        problem = "Several calls are running." if number is None else f"There is no call {number}."
        listed = "; ".join(f"{n} ({_described(address)})" for n, address in calls.items())
        raise ParameterError(f"{problem} Choose with --call: {listed}.")
    return calls[number]


@contextmanager
def connected(address: Address) -> Iterator[Ask]:
    def ask(method: str, **parameters: Any) -> Any:
        request = json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": parameters})
        if len(request) > MOST_REQUEST_BYTES:
            raise LimitError(
                f"A request may have {MOST_REQUEST_BYTES >> 10} KiB. Give a larger preset to "
                "`aecfx live --preset`, which reloads it when it changes."
            )
        socket.send(request)
        answer = json.loads(socket.recv(ANSWER_S))
        if "error" in answer:
            raise ParameterError(answer["error"]["message"])
        return answer["result"]

    url = f"ws{address.url.removeprefix('http')}socket"
    try:
        with connect(url, proxy=None, max_size=None, compression=None) as socket:
            yield ask
    except (ConnectionError, TimeoutError, WebSocketException):
        raise RunError("The call has ended, or does not answer. Check that it runs.") from None


def _described(address: Address) -> str:
    with connected(address) as ask:
        status = ask("status")
    return ", ".join([f"process {status['process']}", *status["devices"].values()])
