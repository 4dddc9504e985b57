"""Runs the speed benchmarks one after another. It takes some 20 minutes.

make benchmarks
"""

import subprocess
import sys

from benchmarks.common import ROOT

BENCHMARKS = (
    *("versus_pyamares", "fitters", "hearts", "basis", "santarelli", "planner speed"),
    *("startup", "scale", "cohort", "viewer"),
)

if __name__ == "__main__":
    failed = []
    for name in BENCHMARKS:
        print(f"\n== {name} ==", flush=True)
        command = [sys.executable, "-m", *f"benchmarks.{name}".split()]
        if subprocess.run(command, cwd=ROOT, check=False).returncode:
            failed.append(name)
    sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)
