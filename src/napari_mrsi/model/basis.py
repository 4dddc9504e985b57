"""A basis set, the signal of each metabolite at unit concentration."""

from dataclasses import dataclass, field
from typing import NamedTuple

from numpy.typing import NDArray

from napari_mrsi.model.messages import Message, WithMessages
from napari_mrsi.model.molecule_names import signals_of
from napari_mrsi.model.spectra import Sampling

MAX_BASIS_POINTS = 2**16


class BroadLine(NamedTuple):
    """A Gaussian line of a macromolecule or a lipid. Lines of one name make one signal."""

    name: str
    ppm: float
    width_hz: float
    size: float


@dataclass(frozen=True, eq=False)
class BasisSet(WithMessages):
    """Signals (len(names), time), in the sign convention of `Spectra`.

    Attributes
    ----------
    sampling
        Its nucleus is empty where neither the file nor the names tell it.
    delay_s
        The time of the first sample, from the excitation or the echo's top.
    spin_amplitude
        What one uncoupled nucleus gives at time zero, where that is known: 1 in our own.
    macromolecules
        The lines of the user's metabolite-nulled scan, to stand in for the built-in profile.
    """

    names: tuple[str, ...]
    fids: NDArray = field(repr=False)
    sampling: Sampling
    echo_time_s: float | None = None
    sequence: str | None = None
    source: str | None = None
    sha256: str | None = None
    messages: tuple[Message, ...] = ()
    delay_s: float = 0.0
    spin_amplitude: float | None = None
    macromolecules: tuple[BroadLine, ...] = field(default=(), repr=False)


def lacks_macromolecules(basis: BasisSet) -> bool:
    """Whether it is of brain, and has none among its signals."""
    return bool(signals_of(basis.names, "NAA", "tNAA")) and not signals_of(basis.names, "MM")
