"""Reading and writing LCModel's .BASIS files.

Such a file is a series of Fortran namelists, here called blocks:

$SEQPAR
    The spectrometer frequency (HZPPPM), the echo time in ms (ECHOT) and the sequence (SEQ).
$BASIS1
    A title (IDBASI), the dwell time (BADELT) and the number of points (NDATAB).
$NMUSED and $BASIS, once for each signal
    How the signal was made, and its name (METABO). The numbers of its spectrum follow $BASIS.

A spectrum is stored in the order of an unshifted FFT, and is scaled by 1/√N. Its first point is at
4.65 ppm, whatever the nucleus. Its FID has the sign convention of NIfTI-MRS files, which is the
complex conjugate of ours.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.io.disk import replacing_file
from napari_mrsi.io.namelist import Namelist, parse_namelists
from napari_mrsi.io.numbers import parse_numbers
from napari_mrsi.io.text import read_text, shorten
from napari_mrsi.model.basis import MAX_BASIS_POINTS, BasisSet
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.simulation import MAX_SIGNALS

_LCMODEL_CENTRE_PPM = 4.65
_MAX_BLOCK_INDEX = 2 * MAX_SIGNALS + 2
"""The limit on the blocks that are read: two for each signal, after the header's blocks."""
_NUMBERS_PER_LINE = 5
_DAMAGE_REMEDY = "Copy it again, or create it again"

# The format has no fields for the nucleus, the centre, the delay or the amplitude of one spin. We
# write these into the title, after the version of this convention.
_TITLE_VERSION = 1
_TITLE_PATTERN = re.compile(
    r"napari-mrsi (?P<version>\d{1,6})"
    r"(?: (?P<nucleus>\w{1,6}|\?) centre (?P<centre>\S+) delay (?P<delay>\S+) spin (?P<spin>\S+))?"
)


class _TitleFields(NamedTuple):
    """What we store in a file's title. The defaults apply to a file from another program."""

    nucleus: str = ""
    centre_ppm: float = _LCMODEL_CENTRE_PPM
    delay_s: float = 0.0
    amplitude_of_one_spin: float = 0.0
    """0 if it is unknown."""


def read_lcmodel(path: Path) -> tuple[BasisSet, float | None]:
    """Return the basis as it is stored, and the shift in ppm of its reference singlet.

    That singlet (PPMPK) may have been added to every signal. Its shift is None if it is not stated.
    """
    blocks = _read_blocks(path)
    block_by_name = {block.name: block for block in blocks}  # the last of each name
    if "BASIS1" not in block_by_name:
        raise MrsiError(
            "This is not a basis set: it has no $BASIS1 block",
            "Choose an LCModel .BASIS file, or a folder of jMRUI text or FSL-MRS JSON files",
            path,
        )
    header = block_by_name["BASIS1"]
    sequence_block = block_by_name.get("SEQPAR", Namelist("SEQPAR", {}, "", path))
    n_points, dwell_s, frequency_mhz = _read_sampling(header, sequence_block, path)
    if blocks[-1].name != "BASIS":
        cause = "The file is cut short: a signal is missing at its end"
        raise MrsiError(cause, _DAMAGE_REMEDY, path)

    signal_blocks = [block for block in blocks if block.name == "BASIS"]
    names = tuple(map(_signal_name, signal_blocks))
    fids = np.array([_read_fid(block, n_points) for block in signal_blocks])

    title = _parse_title(header.text("IDBASI"), path)
    sampling = Sampling(n_points, dwell_s, frequency_mhz, title.nucleus, title.centre_ppm)
    echo_time_ms = sequence_block.number("ECHOT") or 0
    basis = BasisSet(
        names,
        fids * _recentring_factor(sampling, title.delay_s),
        sampling,
        echo_time_s=echo_time_ms / 1e3 if echo_time_ms > 0 else None,
        sequence=shorten(sequence_block.text("SEQ")) or None,
        delay_s=title.delay_s,
        spin_amplitude=title.amplitude_of_one_spin or None,
    )
    reference_ppm = block_by_name["NMUSED"].number("PPMPK") if "NMUSED" in block_by_name else None
    return basis, reference_ppm


def write_lcmodel(basis: BasisSet, path: Path) -> None:
    """Write a .BASIS file. The FIDs are zero-filled to twice their length, as LCModel's own are."""
    sampling = basis.sampling
    fids = np.conj(basis.fids / _recentring_factor(sampling, basis.delay_s))
    spectra = np.fft.fft(fids, 2 * sampling.n_points, norm="ortho")

    title = (
        f"napari-mrsi {_TITLE_VERSION} {sampling.nucleus or '?'} centre {sampling.centre_ppm:.7g} "
        f"delay {basis.delay_s:.6g} spin {basis.spin_amplitude or 0:.6g}"
    )
    echo_time_ms = 1e3 * basis.echo_time_s if basis.echo_time_s else -1
    pieces = [
        _format_block(
            "SEQPAR",
            FWHMBA=-1,
            HZPPPM=sampling.frequency_mhz,
            ECHOT=echo_time_ms,
            SEQ=basis.sequence or " ",
        ),
        _format_block(
            "BASIS1",
            IDBASI=title,
            FMTBAS="(5E15.6)",  # the Fortran format that `_format_spectrum` writes
            BADELT=sampling.dwell_s,
            NDATAB=spectra.shape[1],
        ),
    ]
    for name, spectrum in zip(basis.names, spectra, strict=True):
        pieces += [
            _format_block("NMUSED", XTRASH=0),
            _format_block("BASIS", ID=name, METABO=name, CONC=1, TRAMP=1, VOLUME=1, ISHIFT=0),
            _format_spectrum(spectrum),
        ]
    with replacing_file(path) as file:
        file.write("".join(pieces).encode("utf-8"))


def _read_blocks(path: Path) -> list[Namelist]:
    """Return the file's blocks in order, and raise `MrsiError` as soon as there are too many."""
    blocks = []
    for index, block in enumerate(parse_namelists(read_text(path), path)):
        if index > _MAX_BLOCK_INDEX:
            raise MrsiError(f"A basis may have {MAX_SIGNALS} signals", "Leave some out", path)
        blocks.append(block)
    return blocks


def _read_sampling(
    header: Namelist, sequence_block: Namelist, path: Path
) -> tuple[int, float, float]:
    """Return the number of points, the dwell time in s and the spectrometer frequency in MHz."""
    dwell_s = header.number("BADELT")
    n_points = header.number("NDATAB")
    if dwell_s is not None and dwell_s < 0:
        raise MrsiError(
            "This basis is encrypted (its BADELT is negative), and only LCModel can read it",
            "Leave out --basis to have one simulated, or ask its maker for a plain one",
            path,
        )
    frequency_mhz = sequence_block.number("HZPPPM") or header.number("HZPPPM")

    for key, value, block_name in (
        ("BADELT", dwell_s, "$BASIS1"),
        ("NDATAB", n_points, "$BASIS1"),
        ("HZPPPM", frequency_mhz, "$SEQPAR"),
    ):
        if value is None or value <= 0:
            raise MrsiError(f"The basis gives no {key}", f"Add it to a {block_name} block", path)
    assert dwell_s and n_points and frequency_mhz

    max_points = 2 * MAX_BASIS_POINTS  # the stored signals may be zero-filled
    if not 1 <= n_points <= max_points:
        raise MrsiError(f"NDATAB is {n_points:g}, and the limit is {max_points}", "", path)
    return int(n_points), dwell_s, frequency_mhz


def _signal_name(block: Namelist) -> str:
    return block.text("METABO") or block.text("ID")


def _read_fid(block: Namelist, n_points: int) -> NDArray:
    """Return the FID of the spectrum that follows a $BASIS block, scaled to unit concentration."""
    numbers = parse_numbers(_without_truncated_number(block.trailing_text), block.path)
    if len(numbers) != 2 * n_points:
        fault = "cut short" if len(numbers) < 2 * n_points else "damaged"
        name = shorten(_signal_name(block))
        cause = f"The file is {fault}: {name} has {len(numbers) // 2} of {n_points} points"
        raise MrsiError(cause, _DAMAGE_REMEDY, block.path)

    # TRAMP is the transmitter's amplitude. ISHIFT is a shift of the spectrum, in points.
    tramp, volume, concentration = (block.number(key) or 1.0 for key in ("TRAMP", "VOLUME", "CONC"))
    shift_points = int(block.number("ISHIFT") or 0) % n_points
    spectrum = np.roll(numbers.view(complex), -shift_points)
    return np.conj(np.fft.ifft(spectrum, norm="ortho")) * (tramp / volume / concentration)


def _without_truncated_number(text: str) -> str:
    """Return the text without its last number, if the file was cut in the middle of that number.

    The numbers have a fixed width, so a truncated number is shorter than the number before it.
    """
    earlier_text, _, last_number = text[-80:].replace("\n", " ").rpartition(" ")
    previous_number = earlier_text.rstrip().rpartition(" ")[2]
    is_truncated = len(last_number.lstrip("-")) < len(previous_number.lstrip("-"))
    return text.removesuffix(last_number) if is_truncated else text


def _parse_title(title: str, path: Path) -> _TitleFields:
    """Return the fields in the title of a file that we wrote, or else the defaults."""
    match = _TITLE_PATTERN.match(title)
    if match is not None and int(match["version"]) > _TITLE_VERSION:
        raise MrsiError("A later napari-mrsi wrote this basis", "Update napari-mrsi", path)
    if match is None or match["nucleus"] is None:
        return _TitleFields()

    numbers = parse_numbers(" ".join(match.group("centre", "delay", "spin")), path)
    if len(numbers) != 3:
        raise MrsiError("The basis's IDBASI is damaged", _DAMAGE_REMEDY, path)
    centre_ppm, delay_s, amplitude = map(float, numbers)
    return _TitleFields(match["nucleus"].strip("?"), centre_ppm, delay_s, amplitude)


def _recentring_factor(sampling: Sampling, delay_s: float) -> NDArray[np.complex128]:
    """Return the factor (time,) that changes a FID's centre from 4.65 ppm to the sampling's."""
    return np.exp(2j * np.pi * sampling.to_hz(_LCMODEL_CENTRE_PPM) * sampling.times_s(delay_s))


def _format_block(name: str, **values: str | float) -> str:
    """Return the text of one namelist."""

    def fortran_literal(value: str | float) -> str:
        if isinstance(value, str):
            return "'" + shorten(value, 80).replace("'", "''") + "'"
        return f"{value:.10g}"

    lines = ",\n".join(f" {key} = {fortran_literal(value)}" for key, value in values.items())
    return f" ${name}\n{lines}\n $END\n"


def _format_spectrum(spectrum: NDArray) -> str:
    """Return a spectrum as lines of text, with the real and imaginary parts alternating."""
    numbers = [f"{value:15.6E}" for value in np.ascontiguousarray(spectrum).view(float)]
    starts = range(0, len(numbers), _NUMBERS_PER_LINE)
    return "".join("".join(numbers[start : start + _NUMBERS_PER_LINE]) + "\n" for start in starts)
