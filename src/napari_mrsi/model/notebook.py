"""A result as the table that a notebook shows, with the numbers that the terminal prints."""

from collections.abc import Iterable, Sequence
from html import escape

from napari_mrsi.model.map import Map
from napari_mrsi.model.summary import SUMMARY_RULE, median_text, summarise
from napari_mrsi.model.value_text import figures, voxel_text


def html_table(title: str, maps: Sequence[Map], warnings: Iterable[str]) -> str:
    """A single voxel shows its values, and a grid their medians."""
    is_single = all(shown.value.size == 1 for shown in maps)
    rows = []
    for shown in maps:
        if is_single:
            voxel = (0,) * shown.value.ndim
            cells = [voxel_text(shown, voxel), shown.verdict_text(voxel)]
        else:
            summary = summarise(shown)
            cells = [median_text(summary), figures(summary.median_sd), str(summary.voxels)]
        rows.append(f"<tr><th>{escape(shown.title)}<td>{'<td>'.join(cells)}")
    heading = "value ± SD<th>status" if is_single else f"median<th>median SD<th>{SUMMARY_RULE}"
    return (
        f"<table><caption>{escape(title)}</caption><tr><th><th>{heading}{''.join(rows)}</table>"
    ) + "".join(f"<p>Warning: {escape(line)}</p>" for line in warnings)
