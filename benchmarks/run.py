"""Run the benchmarks: `python benchmarks/run.py speed`, or `calibrate`, and any modules' names.

A module of this folder takes part by defining `speed()` or `calibrate()`. One that fails does not
keep the others from running.
"""

import argparse
import importlib
import sys
import traceback
from pathlib import Path

import timing

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["speed", "calibrate"])
    parser.add_argument("modules", nargs="*")
    parser.add_argument("--datasets", type=int, help="how many datasets of each kind to draw")
    arguments = parser.parse_args()
    timing.DATASETS = arguments.datasets
    failed = False
    for path in sorted(Path(__file__).parent.glob("*.py")):
        wanted = not arguments.modules or path.stem in arguments.modules
        if wanted and f"\ndef {arguments.task}(" in path.read_text(encoding="utf-8"):
            print(f"\n# {path.stem}", flush=True)
            try:
                getattr(importlib.import_module(path.stem), arguments.task)()
            except Exception:
                traceback.print_exc()
                failed = True
    sys.exit(failed)
