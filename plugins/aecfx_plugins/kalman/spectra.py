"""The reference as the filter sees it: one spectrum for each hop of the tail."""

from typing import NamedTuple

from aecfx.dsp import ring
from aecfx.dsp.fft import Fft, forward, new_fft
from aecfx.dsp.jit import Scalars, lean_kernel, scalars, view
from aecfx.dsp.lanes import WIDTH, Rows, load, power, real, rows, store, total

ROOM_DECAY = 0.66  # of echo power from hop to hop: a reverberation time of 0.33 s
TINY_POWER = 1e-16  # far under any signal, and keeps decaying sums from going denormal


class Spectra(NamedTuple):
    past: Rows  # X: (partitions, speakers, 2, bins), a ring
    envelope: Rows  # the echo power that a room with a gain of 1 would give
    fft: Fft
    now: Scalars


def new_spectra(speakers: int, partitions: int, hop: int) -> Spectra:
    past, now = rows(partitions, speakers, 2, hop + 1), scalars(newest=0, power=0.0)
    return Spectra(past, rows(hop + 1), new_fft(speakers, 2 * hop), now)


@view
def at_partition(spectra: Spectra, partition: int) -> Rows:
    slot = spectra.now.newest + partition
    return spectra.past[slot if slot < len(spectra.past) else slot - len(spectra.past)]


@lean_kernel
def advance(spectra: Spectra, reference: ring.Ring, ago_frames: int) -> None:
    """Take in the two hops of reference that ended `ago_frames` ago."""
    fft, now = spectra.fft, spectra.now
    speakers, size = fft.frames.shape
    for speaker in range(speakers):
        ring.copy(ring.recent(reference, speaker, size, ago_frames), fft.frames[speaker])
    forward(fft)
    now.newest = (now.newest - 1) % len(spectra.past)
    summed = real(0.0)
    for k in range(0, len(spectra.envelope), WIDTH):
        played = real(TINY_POWER)
        for speaker in range(speakers):
            x = load(fft.spectra[speaker], k)
            store(spectra.past[now.newest, speaker], k, x)
            played += power(x)
        envelope = ROOM_DECAY * load(spectra.envelope, k) + (1 - ROOM_DECAY) * played
        store(spectra.envelope, k, envelope)
        summed += envelope
    now.power = total(summed)
