"""A chain on its way to another process, with the code of plugins that it could not import."""

import inspect
import io
import pickle
import sys
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
from numba.core.dispatcher import Dispatcher

from aecfx._util.wording import described
from aecfx.chain import Chain
from aecfx.errors import ParameterError

CHANGEABLE = (list, dict, set, bytearray)
IMMOVABLE = "The chain cannot go to a process of its own ({}), so it has to run in yours."


class ImmovableError(ParameterError):
    pass


class Packed:
    def __init__(self, chain: Chain) -> None:
        file = io.BytesIO()
        try:
            _Packer(file).dump(chain)
        except Exception as error:
            raise ImmovableError(IMMOVABLE.format(described(error))) from None
        self._pickled = file.getvalue()

    def opened(self) -> Chain:
        try:
            return pickle.loads(self._pickled)
        except Exception as error:
            raise ImmovableError(IMMOVABLE.format(described(error))) from None


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Refuses code that shares a variable with its script: a copy would lose touch with it."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, type | FunctionType) and _goes_as_a_copy(thing):
            for name, value in _used_by(thing).items():
                is_code = isinstance(value, ModuleType | type | FunctionType | Dispatcher)
                if not is_code and (not name.isupper() or isinstance(value, CHANGEABLE)):
                    raise ValueError(f"{thing.__qualname__} shares the variable `{name}`")
        return super().reducer_override(thing)


def _goes_as_a_copy(thing: Any) -> bool:
    package = (thing.__module__ or "builtins").partition(".")[0]
    if package != "__main__" and not any(f.find_spec(package, None) for f in sys.meta_path):
        with suppress(KeyError):  # a module that was loaded from a file
            cloudpickle.register_pickle_by_value(sys.modules[thing.__module__])
        return True
    return package == "__main__" or ("<locals>" in thing.__qualname__ and package != "pydantic")


def _used_by(thing: Any) -> dict[str, Any]:
    if isinstance(thing, FunctionType):
        found = inspect.getclosurevars(thing)
        return {**found.nonlocals, **found.globals}
    public = ((n, v) for n, v in vars(thing).items() if not n.startswith(("_", "model_")))
    return {name: value for name, value in public if isinstance(value, CHANGEABLE)}
