"""The Prior knowledge panel, in which the user edits the peaks of the next fit.

`editing` applies the edits and keeps their history. `table` is the table of peaks, and `editor`
adds the buttons. `panel` puts that editor into the tab and into a larger window.
"""

from napari_mrsi.viewer.panels.prior.panel import PriorPanel

__all__ = ["PriorPanel"]
