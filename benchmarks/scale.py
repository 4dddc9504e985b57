"""From a .nii.gz file to the result folder, as the grid grows.

python -m benchmarks.scale [--quick]

Each size runs `napari-mrsi fit --prior heart-31p --workers 2` in a process of its own, after the
kernels are compiled. --quick leaves out the largest, which needs 10 GB of disk.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SHAPES = ((32, 32, 4), (64, 64, 10), (64, 64, 32))
COMMAND = [sys.executable, "-m", "benchmarks.scale"]


def timed_fit(scan, out, flags):
    """Run the command in this process, noting when its writing begins."""
    from napari_mrsi import export
    from napari_mrsi.cli import main

    write, marks = export.export_result, []

    def marked(*arguments, **options):
        marks.append((time.perf_counter(), time.process_time()))
        return write(*arguments, **options)

    export.export_result = marked
    status = main(["fit", scan, "--out", out, *flags, "--workers", "2"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    figures = {
        "cpu": time.process_time(),
        "writing": time.perf_counter() - marks[0][0],
        "writing_cpu": time.process_time() - marks[0][1],
        "peak_mb": peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
    }
    Path(out, "timing.json").write_text(json.dumps(figures))
    return status


def measure(shape):
    with tempfile.TemporaryDirectory() as folder:
        scan, out = Path(folder, "scan.nii.gz"), Path(folder, "out")
        # A child inherits its parent's peak memory, so the parent does none of the work.
        subprocess.run([*COMMAND, "--make", scan, *map(str, shape)], check=True)
        return timed(scan, out, "--prior", "heart-31p")


def timed(scan, out, *flags):
    start = time.perf_counter()
    subprocess.run([*COMMAND, "--fit", scan, out, *flags], check=True, stdout=subprocess.DEVNULL)
    wall = time.perf_counter() - start
    counts = json.loads((out / "run.json").read_text())["counts"]
    return json.loads((out / "timing.json").read_text()) | {"wall": wall, "counts": counts}


def main(shapes):
    measure((4, 4, 1))
    runs = []
    for shape in shapes:
        runs.append(run := measure(shape))
        print(
            f"{' x '.join(map(str, shape))}: {run['wall']:.1f} s ({run['cpu']:.1f} s of CPU), of "
            f"which writing {run['writing']:.1f} s ({run['writing_cpu']:.1f}); "
            f"peak {run['peak_mb']:.0f} MB; {run['counts']['ok']:,} voxels ok",
            flush=True,
        )
    small, large = runs[:2]
    print(
        f"Ten times the voxels: {large['wall'] / small['wall']:.1f} times the time "
        f"({large['cpu'] / small['cpu']:.1f} of CPU), "
        f"{large['peak_mb'] - small['peak_mb']:.0f} MB more"
    )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--fit", scan, out, *flags]:
            sys.exit(timed_fit(scan, out, flags))
        case ["--make", scan, *sizes]:
            from benchmarks.grids import write_grid

            write_grid(Path(scan), tuple(map(int, sizes)))
        case options:
            main(SHAPES[:2] if "--quick" in options else SHAPES)
