"""Reading a preset. A preset is data: it can only name plugins that are already known."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from aecfx._util.wording import nearest, printable, quoted
from aecfx.core import limits
from aecfx.core.plugin import Plugin
from aecfx.core.stage import marked
from aecfx.core.validation import check_side
from aecfx.engine.containers import Container
from aecfx.errors import AecfxError, LimitError, PresetError
from aecfx.host.presets.source import Place, Source
from aecfx.host.registry import installed
from aecfx.host.registry.catalogue import NAME

VERSION = 2  # it adds the keys of a stage that follow "params"
VERSIONS = range(1, VERSION + 1)
SIDES = ("playback", "capture")
TOP_KEYS = ("version", "description", *SIDES, "$schema")
ENTRY_KEYS = ("plugin", "params", "label", "bypass", "package")
_JSON_NAMES: dict[type, str] = {
    dict: "an object, {...}",
    list: "a list, [...]",
    str: "text in quotes",
}


class Preset(NamedTuple):
    playback: tuple[Plugin, ...]
    capture: tuple[Plugin, ...]
    description: str


def read(path_or_name: str | os.PathLike[str], allow_external: bool) -> Preset:
    path = find(path_or_name)
    try:
        with path.open("rb") as file:
            data = file.read(limits.MAX_PRESET_BYTES + 1)
    except OSError as error:
        raise PresetError(
            f"The preset {printable(path)} cannot be read: {error.strerror}. "
            "Give a readable JSON file, or a name from `aecfx presets`."
        ) from None
    return _Reader(Source(data, str(path)), path.parent, allow_external).preset()


def parse(
    text: str, allow_external: bool, kinds: Iterable[type[Plugin]], folder: Path = Path()
) -> Preset:
    return _Reader(Source(text, "The preset"), folder, allow_external, kinds).preset()


def find(path_or_name: str | os.PathLike[str]) -> Path:
    """The file of a preset. A name comes before a file of that name, which is `./name`."""
    if not isinstance(path_or_name, str | os.PathLike):
        raise PresetError(f"{quoted(path_or_name)} is not a preset. Give a path or a name.")
    presets = installed().presets
    if isinstance(path_or_name, str) and path_or_name.casefold() in presets:
        return presets[path_or_name.casefold()].item
    if not os.path.exists(path_or_name):  # noqa: PTH110 - Path.exists raises for a name too long
        raise PresetError(
            f"There is no preset file '{printable(os.fspath(path_or_name)[:200])}', and no "
            f"installed preset of that name. {nearest(Path(path_or_name).stem, presets)}"
        )
    return Path(path_or_name)


class _Reader:
    def __init__(
        self, source: Source, folder: Path, allow_external: bool, kinds: Iterable[type[Plugin]] = ()
    ) -> None:
        self._kinds = {kind.name: kind for kind in kinds}
        self._source, self._folder, self._allow_external = source, folder, allow_external
        self._plugins_read, self._labels = 0, set[str | None]()

    def preset(self) -> Preset:
        top = self._expect(self._source.value, dict, ())
        self._check_version(top)
        self._check_keys(top, TOP_KEYS, ())
        description = self._expect(top.get("description", ""), str, ("description",))
        playback, capture = (
            [
                self._plugin(entry, (side, index))
                for index, entry in enumerate(self._expect(top.get(side, []), list, (side,)))
            ]
            for side in SIDES
        )
        return Preset(tuple(playback), tuple(capture), description)

    def _check_version(self, top: dict[str, Any]) -> None:
        if "version" not in top:
            self._check_keys(top, TOP_KEYS, ())
            raise self._source.error((), f'the version is missing. Add "version": {VERSION}.')
        version = top["version"]
        if type(version) is int and version > VERSION:
            problem = f"this aecfx reads version {VERSION}, not {quoted(version)}. Upgrade aecfx."
            raise self._source.error(("version",), problem)
        if version not in VERSIONS or version is True:
            problem = f"{quoted(version)} is not a version. Write {VERSION}."
            raise self._source.error(("version",), problem)

    def _plugin(self, entry: Any, place: Place) -> Plugin:
        self._plugins_read += 1
        with self._at(place):
            limits.check_plugin_count(self._plugins_read)
        if not isinstance(entry, dict) or not entry:
            problem = f'{quoted(entry)} is not a plugin. Write {{"plugin": "NAME"}}.'
            raise self._source.error(place, problem)
        self._check_keys(entry, ENTRY_KEYS, place, ' Parameters go inside "params".')
        if "plugin" not in entry:
            raise self._source.error(place, 'the name is missing. Add "plugin": "NAME".')
        package = self._expect(entry.get("package", ""), str, (*place, "package"))
        kind = self._kind(entry["plugin"], package, (*place, "plugin"))
        plugin = self._made(kind, entry.get("params", {}), (*place, "params"))
        with self._at(place):
            plugin = marked(plugin, entry.get("label"), entry.get("bypass", False))
        if (label := entry.get("label")) and label.casefold() in self._labels:
            problem = f"another stage has the label {quoted(label)}. Rename one."
            raise self._source.error((*place, "label"), problem)
        self._labels.add(label and label.casefold())
        return plugin

    def _made(self, kind: type[Plugin], given: Any, place: Place) -> Plugin:
        parameters = dict(self._expect(given, dict, place))
        files = (*kind.external_files, *getattr(kind, "file_parameters", ()))
        for key, value in parameters.items():
            if key in kind.external_files and value is not None and not self._allow_external:
                raise self._source.error(
                    (*place, key),
                    f"{kind.name} would run native code or a model from a file that this preset "
                    "names. If you trust both, pass --allow-external, or allow_external=True in "
                    "Python.",
                )
            if issubclass(kind, Container):
                parameters[key] = self._with_plugins(value, (*place, key))
            elif key in files and isinstance(value, str):
                parameters[key] = self._folder / value
        with self._at(place):
            return kind(**parameters)

    def _kind(self, name: Any, package: str, place: Place) -> type[Plugin]:
        self._expect(name, str, place)
        if NAME.fullmatch(package) and name not in self._kinds and not installed().get(name):
            problem = (
                f"there is no plugin {quoted(name)}. The preset says that it is from the package "
                f"{quoted(package)}: if you trust that, run `pip install {package[:100]}`."
            )
            raise self._source.error(place, " ".join([problem, *installed().problems]))
        with self._at(place):
            kind = self._kinds.get(name) or installed().find(name).item
            check_side(kind, str(place[0]))
        return kind

    def _with_plugins(self, value: Any, place: Place) -> Any:
        """A container's parameter, in which every object is a plugin."""
        if isinstance(value, list):
            return [self._with_plugins(item, (*place, index)) for index, item in enumerate(value)]
        return self._plugin(value, place) if isinstance(value, dict) else value

    def _expect(self, value: Any, kind: type, place: Place) -> Any:
        if not isinstance(value, kind):
            raise self._source.error(
                place, f"{quoted(value)} does not fit. Use {_JSON_NAMES[kind]}."
            )
        return value

    def _check_keys(
        self, given: dict[str, Any], valid: tuple[str, ...], place: Place, hint: str = ""
    ) -> None:
        for key in given:
            if key not in valid:
                problem = f"{quoted(key)} is not a key here. {nearest(key, valid)}{hint}"
                raise self._source.error((*place, key), problem)

    @contextmanager
    def _at(self, place: Place) -> Iterator[None]:
        """Give an error its place in the file."""
        try:
            yield
        except AecfxError as error:
            if (parameter := getattr(error, "parameter", None)) is not None:
                place = (*place, parameter)
            kind = LimitError if isinstance(error, LimitError) else PresetError
            problem = getattr(error, "problem", str(error))
            raise self._source.error(place, problem, kind) from None
