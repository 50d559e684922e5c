"""Run the benchmarks and print one table.

A benchmark is a module `bench_NAME` with `run(quick: bool) -> Iterable[Figure]`.
"""

import argparse
import importlib
import logging
import pkgutil
import sys
import time

import benchmarks
from benchmarks.report import Figure

PREFIX = "bench_"
VERDICTS = {True: "met", False: "MISSED", None: ""}


def main() -> None:
    modules = pkgutil.iter_modules(benchmarks.__path__)
    known = [module.name.removeprefix(PREFIX) for module in modules if module.name.startswith(PREFIX)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Run benchmarks beside peers.")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that each one runs")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")

    logging.disable(logging.INFO)  # a peer's import turns on a line for every HTTP request
    rows = [(name, figure) for name in options.names or known for figure in _run(name, options.quick)]
    print("| Benchmark | What | Measured | Target | |\n|---|---|---|---|---|")
    for name, figure in rows:
        target, met = ("", None) if options.quick else (figure.target, figure.met)  # they are for full sizes
        print(f"| {name} | {figure.what} | {figure.value} | {target} | {VERDICTS[met]} |")


def _run(name: str, quick: bool) -> list[Figure]:
    started, figures = time.monotonic(), []
    for figure in importlib.import_module(f"benchmarks.{PREFIX}{name}").run(quick):
        print(f"[{name}, {time.monotonic() - started:.0f} s] {figure.what}: {figure.value}", file=sys.stderr)
        figures.append(figure)
    return figures


if __name__ == "__main__":
    main()
