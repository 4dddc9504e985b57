"""How a value is written, wherever people read it."""

import math
from typing import Any

from napari_mrsi.model.map import MOLAR_RATIO, SIGNAL_RATIO, STATUS, Map
from napari_mrsi.model.status import Status
from napari_mrsi.model.verdict import LIMIT_SDS, Verdict

NO_VALUE, UNDETERMINED = "–", "undetermined"


def figures(value: float) -> str:
    """Three significant figures."""
    if not math.isfinite(value):
        return NO_VALUE if math.isnan(value) else f"{value}"
    text = f"{value:#.3g}".rstrip(".")
    return f"{float(text):.0f}" if 100 <= abs(value) < 1e6 else text


def with_sd(value: float, sd: float) -> str:
    """``value ± sd``, both to the SD's second significant figure."""
    if not (math.isfinite(value) and 0 < sd < math.inf) or sd > 1e3 * abs(value) > 0:
        return figures(value) if math.isnan(value + sd) else f"{figures(value)} ± {figures(sd)}"
    power = math.floor(math.log10(max(abs(value), sd)))
    power = 0 if -3 <= power <= 5 else power
    value, sd = value / 10**power, sd / 10**power
    decimals = min(1 - math.floor(math.log10(sd)), 8)
    text = " ± ".join(f"{round(each, decimals):.{max(decimals, 0)}f}" for each in (value, sd))
    return f"({text})e{power}" if power else text


def value_text(value: float, sd: float, verdict: Verdict, limit: float = math.nan) -> str:
    """A value ± SD, a limit such as ``over 8``, or a word.

    A value that is not determined but is still clearly above zero stands in brackets.
    """
    if verdict <= Verdict.FAILED:
        return with_sd(value, sd)
    if verdict is Verdict.LOWER_LIMIT:
        return f"over {_rounded(limit, math.floor)}"
    if verdict is Verdict.UPPER_LIMIT and value > LIMIT_SDS * sd:
        return f"[{with_sd(value, sd)}]"
    if verdict is Verdict.UPPER_LIMIT:
        return f"under {_rounded(limit, math.ceil)}"
    return UNDETERMINED


def _rounded(limit: float, outward: Any) -> str:
    """Two figures, rounded so that the limit stays true."""
    if not 0 < limit < math.inf:
        return figures(limit)
    step = 10.0 ** (math.floor(math.log10(limit)) - 1)
    return f"{outward(limit / step) * step:.6g}"


def percent_text(percent: float) -> str:
    """An SD in per cent of its value, which is what papers call the CRLB."""
    if math.isnan(percent):
        return NO_VALUE
    return ">999" if percent > 999 else f"{percent:.{int(percent < 9.95)}f}"


def with_unit(text: str, unit: str) -> str:
    if not unit or text in (NO_VALUE, UNDETERMINED):
        return text
    return f"{text} ({unit})" if unit in (SIGNAL_RATIO, MOLAR_RATIO) else f"{text} {unit}"


def voxel_text(shown: Map, index: Any) -> str:
    """One value of a map, without its unit. Its verdict, if that is doubtful, is for the caller."""
    value, verdict = float(shown.value[index]), Verdict(int(shown.status[index]))
    if shown.name == STATUS:
        return Status(int(value)).label
    if shown.sd is None:
        return figures(value)
    sd = float(shown.sd[index])
    if verdict is Verdict.DOUBTFUL and shown.max_sd is None and sd > abs(value):
        return UNDETERMINED
    return value_text(value, sd, verdict, float(shown.limit[index]))
