"""Plugins and presets by name, each with its owner."""

import inspect
import logging
import re
from collections.abc import Iterable
from importlib.metadata import EntryPoint
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from aecfx._util.wording import described, nearest, printable, quoted
from aecfx.core.plugin import Plugin
from aecfx.core.validation import check_kind
from aecfx.engine.containers import BandSplit, Mix
from aecfx.errors import AecfxError, MissingDependencyError, ParameterError
from aecfx.host.registry.hooks import PROJECT, offered_by
from aecfx.host.registry.processor_check import check_processor

NAME = re.compile(r"[a-z0-9][a-z0-9_.-]*", re.IGNORECASE | re.ASCII)
PEDALBOARD = "pedalboard"  # the owner of its effects, and the prefix of their names
PEERS = ("aec3", "rnnoise", "speex")

Item = TypeVar("Item")


class Claim(NamedTuple, Generic[Item]):
    item: Item
    owner: str


def gives_way(name: str, owner: str) -> bool:
    """The bundled plugins for other projects' algorithms yield to anyone's of the same name."""
    return owner == PROJECT and name.casefold() in PEERS


class Catalogue:
    """Names are compared without regard to case. The first owner of a name keeps it."""

    def __init__(self) -> None:
        self._kinds: dict[str, Claim[type[Plugin]]] = {}
        self.presets: dict[str, Claim[Path]] = {}
        self.problems: list[str] = []
        self._packages: set[str] = set()  # the owners that can be installed
        self.add(Mix, PROJECT)
        self.add(BandSplit, PROJECT)

    def discover(self, entry_points: Iterable[EntryPoint]) -> None:
        """Add what each package offers, the bundled ones first. Report what cannot be added."""
        owned = [(entry.dist.name if entry.dist else entry.name, entry) for entry in entry_points]
        for owner, entry in sorted(owned, key=lambda pair: (pair[0] != PROJECT, pair[0])):
            try:
                kinds, presets = offered_by(entry.load())
            except (Exception, SystemExit) as error:
                self._report(owner, f"it failed to load ({described(error)}). Repair or remove it.")
                continue
            self._packages |= {owner} - {PROJECT}
            if not kinds and not presets:
                self._report(
                    owner, f"{entry.value} offers nothing. Mark its hooks @aecfx.hookimpl."
                )
            for add, items in ((self.add, kinds), (self.add_preset, presets)):
                for item in items:
                    try:
                        add(item, owner)
                    except AecfxError as error:
                        self._report(owner, str(error))

    def _report(self, owner: str, problem: str) -> None:
        self.problems.append(printable(f"Plugin package {owner}: {problem}"))
        logging.getLogger("aecfx").warning("%s", self.problems[-1])

    def add(self, kind: Any, owner: str) -> None:
        check_class(kind)
        if owner != PROJECT:  # tests cover those, and this takes time at every start
            _check_parameters(kind)
        held = self._kinds.get(kind.name.casefold())
        held = None if held and gives_way(kind.name, held.owner) else held
        if held is not None and held.item is kind:
            return
        # A class defined anew, as when a notebook's cell runs again, replaces its old self.
        if held is not None and (held.owner, repr(held.item)) != (owner, repr(kind)):
            raise _claimed_twice("plugin", kind.name, held.owner, owner)
        self._kinds[kind.name.casefold()] = Claim(kind, owner)

    def add_preset(self, path: Path, owner: str) -> None:
        held = self.presets.setdefault(name := path.stem.casefold(), Claim(path, owner))
        if gives_way(name, held.owner):
            self.presets[name] = Claim(path, owner)
        elif held.item != path:
            raise _claimed_twice("preset", path.stem, held.owner, owner)

    def claims(self) -> list[Claim[type[Plugin]]]:
        """Every plugin, by name, with pedalboard's effects last."""
        own = [self._kinds[name] for name in sorted(self._kinds)]
        try:
            check_processor()
        except MissingDependencyError as error:
            logging.getLogger("aecfx").warning("%s", error)
            return own
        from aecfx.pedal import LISTED

        return own + [Claim(kind, PEDALBOARD) for kind in LISTED]

    def get(self, name: str) -> Claim[type[Plugin]] | None:
        folded = name.strip().casefold()
        if not folded.startswith(f"{PEDALBOARD}."):
            return self._kinds.get(folded)
        check_processor()
        from aecfx.pedal import KINDS

        return next((Claim(k, PEDALBOARD) for k in KINDS if k.name.casefold() == folded), None)

    def package_of(self, name: str) -> str | None:
        """The third-party package that a plugin comes from."""
        claim = self._kinds.get(name.casefold())
        return claim.owner if claim and claim.owner in self._packages else None

    def find(self, name: object) -> Claim[type[Plugin]]:
        if isinstance(name, str) and (claim := self.get(name)):
            return claim
        suggestion = nearest(name, (claim.item.name for claim in self.claims()))
        cure = "`aecfx plugins` lists them all; install another's package, or load its file first."
        raise ParameterError(
            " ".join([f"There is no plugin {quoted(name)}.", suggestion, cure, *self.problems])
        )


def check_class(kind: Any) -> None:
    if not (isinstance(kind, type) and issubclass(kind, Plugin)):
        raise ParameterError(
            f"{quoted(kind)} is not a plugin class. Give a subclass of aecfx.Effect, "
            "Decorrelator, Canceller or CapturePlugin, not an instance."
        )
    check_kind(kind)
    if inspect.isabstract(kind):
        raise ParameterError(f"{kind.__name__} has no `open` method. Add one.")
    if not NAME.fullmatch(kind.name) or kind.name.casefold().startswith(f"{PEDALBOARD}."):
        raise ParameterError(
            f"{quoted(kind.name)} cannot name a plugin. Use letters, digits and dashes, "
            f"and leave the prefix '{PEDALBOARD}.' to pedalboard."
        )


def _check_parameters(kind: type[Plugin]) -> None:
    try:
        kind.model_json_schema()
    except Exception as error:
        raise ParameterError(
            f"The parameters of {kind.name} cannot stand in a preset "
            f"({described(error).partition('. ')[0]}). Use numbers, text, truth values and tuples."
        ) from error


def _claimed_twice(what: str, name: str, holder: str, claimant: str) -> ParameterError:
    return ParameterError(
        f"The {what} name {quoted(name)} is claimed by both {holder} and {claimant}. "
        f"The one from {holder} stays in use. Rename or remove one of them."
    )
