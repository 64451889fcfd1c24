"""Print the figures of docs/performance.md. Needs the bench extra."""

import argparse
import importlib
import os
import platform
from importlib.metadata import version

import numpy as np

# Each part's script, which also runs alone.
PARTS = {
    "pairs": "pair_speed",
    "peers": "parametric_speed",
    "days": "corner_speed",
    "predictions": "corner_speed_predictions",
    "margins": "margin_speed",
    "intervals": "interval_speed",
    "clusters": "large_clusters",
    "frailty": "frailty_speed",
    "ntr": "ntr_speed",
    "start-stop": "start_stop_speed",
    "shocks": "shock_speed",
}
PACKAGES = ("numpy", "scipy", "scikit-learn", "lifelines", "surpyval", "pyvinecopulib")
# What NumPy's names for groups of instructions stand for.
GROUPS = {"X86_V2": "SSE4.2", "X86_V3": "AVX2", "X86_V4": "AVX-512"}


def describe_machine():
    found = np.show_config(mode="dicts")["SIMD Extensions"]
    used = [*found.get("baseline", []), *found.get("found", [])]
    python = platform.python_version()
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {python}")
    print(", ".join(f"{package} {version(package)}" for package in PACKAGES))
    print("Vector instructions in use:", *(GROUPS.get(name, name) for name in used))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes only")
    parser.add_argument("--only", nargs="+", choices=PARTS, help="some of the parts")
    options = parser.parse_args(argv)
    describe_machine()
    scripts = {part: importlib.import_module(name) for part, name in PARTS.items()}
    for part in options.only or (["pairs"] if options.quick else PARTS):
        print(f"\n== {part} ==", flush=True)
        scripts[part].main(["--quick"] if options.quick else [])


if __name__ == "__main__":
    main()
