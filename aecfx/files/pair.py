"""A microphone recording and its reference: which files, and which of their channels."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from aecfx.core import limits
from aecfx.errors import LimitError, ParameterError
from aecfx.files.channels import parse_channels
from aecfx.files.choice import Choice
from aecfx.files.destination import AnyPath
from aecfx.files.guidance import guidance, track_count
from aecfx.files.reading import open_tracks
from aecfx.files.source import Source
from aecfx.files.track import Track


@dataclass(frozen=True)
class Pair:
    mic: AnyPath
    references: tuple[AnyPath, ...]  # none: the microphone's file holds the reference too
    choice: Choice

    @property
    def paths(self) -> list[AnyPath]:
        return [self.mic, *self.references]

    @contextmanager
    def open(self) -> Iterator[tuple[Track, Track]]:
        """Yield the microphone and the reference, both at the rate that the chain runs at."""
        if len(self.references) > limits.MAX_CHANNELS:
            raise LimitError(
                f"There are {len(self.references)} reference files, over the limit of "
                f"{limits.MAX_CHANNELS}. For many recordings, use `aecfx batch`."
            )
        with ExitStack() as files:
            # Once each, because a pipe cannot be read again.
            tracks = {
                one: files.enter_context(open_tracks(one)) for one in dict.fromkeys(self.paths)
            }
            if not self.references and not self.choice:
                raise ParameterError(guidance(self.mic, tracks[self.mic]))
            numbers = self.choice.mic_track, self.choice.ref_track
            if len(tracks) == 1:
                numbers = self._both_tracks(tracks[self.mic])
            mic = tracks[self.mic](numbers[0])
            references = [tracks[path](numbers[1]) for path in self.references or [self.mic]]
            late_s = references[0].start_s - mic.start_s if len(tracks) == 1 else 0.0
            yield self._sides(mic, references, late_s)

    def _both_tracks(self, track: Callable[[int | None], Source]) -> tuple[int | None, int | None]:
        """A side that is not named has the other track, or the same if channels tell them apart."""
        mic, reference = self.choice.mic_track, self.choice.ref_track
        if (mic is None) == (reference is None):
            return mic, reference
        named = mic if reference is None else reference
        count = track_count(track(named))
        if count == 1 or (self.choice.mic_channels and self.choice.ref_channels):
            return named, named
        if count > 2:
            raise ParameterError(
                f"{self.mic} has {count} audio tracks. Give both --mic-track and --ref-track."
            )
        other = 1 if named == 2 else 2
        return mic or other, reference or other

    def _sides(self, mic: Source, references: list[Source], late_s: float) -> tuple[Track, Track]:
        choice, rate_hz = self.choice, chain_rate_hz(mic)
        mic_picks = _picks([mic], choice.mic_channels, "--mic-channels")
        reference_picks = _picks(references, choice.ref_channels, "--ref-channels")
        is_shared = all(one is mic for one in references) and bool(choice)
        if is_shared and choice.mic_channels is None:  # the side that is not named gets the rest
            mic_picks = [channel for channel in mic_picks if channel not in reference_picks]
        elif is_shared and choice.ref_channels is None:
            reference_picks = [channel for channel in reference_picks if channel not in mic_picks]
        labels = [channels_label(picks, mic) * is_shared for picks in (mic_picks, reference_picks)]
        return (
            _counted(
                Track([mic], mic_picks, rate_hz, 0, labels[0]), "microphone", "--mic-channels"
            ),
            _counted(
                Track(references, reference_picks, rate_hz, late_s, labels[1]),
                "reference",
                "--ref-channels",
            ),
        )


def chain_rate_hz(source: Source) -> int:
    """The file's own rate, as far as the engine goes."""
    return min(source.rate_hz, limits.MAX_RATE_HZ)


def channels_label(picks: list[int], source: Source) -> str:
    numbers = ",".join(str(pick + 1) for pick in picks)
    return f"channel{'s' * (len(picks) > 1)} {numbers} of {source.name}" if picks else ""


def _picks(sources: list[Source], text: str | None, option: str) -> list[int]:
    available = sum(source.channels for source in sources)
    if text is None:
        return list(range(available))
    return parse_channels(text, option, available, " + ".join(one.name for one in sources))


def _counted(track: Track, side: str, option: str) -> Track:
    what, cure = f"The number of {side} channels in {track.name}", f"Choose some with {option}."
    if not track.channels:
        raise ParameterError(f"No channel of {track.name} is left for the {side}. {cure}")
    limits.whole_number(track.channels, what, 1, limits.MAX_CHANNELS, cure)
    return track
