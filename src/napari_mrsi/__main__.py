"""Run the command line with ``python -m napari_mrsi``."""

from napari_mrsi.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
