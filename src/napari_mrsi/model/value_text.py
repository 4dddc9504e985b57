"""How a value, its SD and its verdict are written as text.

The viewer, the report and the terminal all use these functions, so a value reads alike in each.
"""

import math
from collections.abc import Callable
from typing import Any

from napari_mrsi.model.map import MOLAR_RATIO, SIGNAL_RATIO, STATUS_MAP_NAME, Map
from napari_mrsi.model.status import Status
from napari_mrsi.model.verdict import LIMIT_SDS, Verdict

NO_VALUE = "–"
UNDETERMINED = "undetermined"
_MAX_DECIMALS = 8
"""The limit on the decimals of a value that is written with its SD."""


def format_three_figures(value: float) -> str:
    """Return the value with three significant figures, or a dash for NaN."""
    if math.isnan(value):
        return NO_VALUE
    if math.isinf(value):
        return f"{value}"
    text = f"{value:#.3g}".rstrip(".")
    if 100 <= abs(value) < 1e6:
        return f"{float(text):.0f}"  # 12300 in place of 1.23e+04
    return text


def format_with_sd(value: float, sd: float) -> str:
    """Return ``value ± sd``, with both rounded to the SD's second significant figure."""
    if math.isnan(value + sd):
        return format_three_figures(value)
    # Rounding to the SD is impossible or would hide the value in these cases.
    sd_dwarfs_value = value != 0 and sd > 1e3 * abs(value)
    if math.isinf(value) or not 0 < sd < math.inf or sd_dwarfs_value:
        return f"{format_three_figures(value)} ± {format_three_figures(sd)}"

    # Very small and very large numbers get a common power of ten: (1.23 ± 0.45)e-6.
    power = math.floor(math.log10(max(abs(value), sd)))
    if -3 <= power <= 5:
        power = 0
    value, sd = value / 10**power, sd / 10**power

    decimals = min(1 - math.floor(math.log10(sd)), _MAX_DECIMALS)  # negative for an SD over 100
    text = " ± ".join(f"{round(number, decimals):.{max(decimals, 0)}f}" for number in (value, sd))
    return f"({text})e{power}" if power else text


def value_text(value: float, sd: float, verdict: Verdict, limit: float = math.nan) -> str:
    """Return ``value ± sd``, a limit such as ``over 8``, or ``undetermined``, as the verdict says.

    A value with an upper limit that is nevertheless clearly above zero is written with its SD, in
    square brackets.
    """
    if verdict <= Verdict.FAILED:  # the verdict is simply the status of the spectrum
        return format_with_sd(value, sd)
    if verdict is Verdict.LOWER_LIMIT:
        return f"over {_limit_text(limit, math.floor)}"
    if verdict is Verdict.UPPER_LIMIT and value > LIMIT_SDS * sd:
        return f"[{format_with_sd(value, sd)}]"
    if verdict is Verdict.UPPER_LIMIT:
        return f"under {_limit_text(limit, math.ceil)}"
    return UNDETERMINED


def _limit_text(limit: float, round_outwards: Callable[[float], int]) -> str:
    """Return a limit with two significant figures, rounded in the direction that keeps it true."""
    if not 0 < limit < math.inf:
        return format_three_figures(limit)
    step = 10.0 ** (math.floor(math.log10(limit)) - 1)
    return f"{round_outwards(limit / step) * step:.6g}"


def percent_text(percent: float) -> str:
    """Return an SD in per cent (the CRLB of papers) as text, with one decimal below 10."""
    if math.isnan(percent):
        return NO_VALUE
    if percent > 999:
        return ">999"
    return f"{percent:.1f}" if percent < 9.95 else f"{percent:.0f}"


def append_unit(text: str, unit: str) -> str:
    """Return the text of a value followed by its unit. The unit of a ratio is put in brackets."""
    if not unit or text in (NO_VALUE, UNDETERMINED):
        return text
    return f"{text} ({unit})" if unit in (SIGNAL_RATIO, MOLAR_RATIO) else f"{text} {unit}"


def voxel_text(map_: Map, index: Any) -> str:
    """Return one value of a map as text, without its unit.

    The text does not show that a spectrum is doubtful. The caller adds `Map.verdict_text` for that.
    """
    value = float(map_.value[index])
    verdict = Verdict(int(map_.status[index]))
    if map_.name == STATUS_MAP_NAME:
        return Status(int(value)).label
    if map_.sd is None:
        return format_three_figures(value)

    sd = float(map_.sd[index])
    if verdict is Verdict.DOUBTFUL and map_.max_sd is None and sd > abs(value):
        return UNDETERMINED
    return value_text(value, sd, verdict, float(map_.limit[index]))
