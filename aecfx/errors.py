"""Everything a user can get wrong. Each message names the cause and the cure."""


class AecfxError(Exception):
    """The base of every error that aecfx raises on purpose."""

    exit_status = 2  # wrong use or unusable input


class AudioError(AecfxError, ValueError):
    """An array or a file that cannot be used as audio."""


class ParameterError(AecfxError, ValueError):
    """A plugin or an argument that is unknown, out of range or out of place."""


class PresetError(AecfxError, ValueError):
    """A preset that cannot be read or written."""


class LimitError(AecfxError, ValueError):
    """A request past a stated limit."""


class MissingDependencyError(AecfxError):
    """An extra, a system library or a program that is not installed."""


class RunError(AecfxError):
    """Work that was rightly asked for and failed on the way."""

    exit_status = 1


class PluginError(RunError):
    """A plugin that failed to load, to open or to process."""
