"""`python -m benchmarks [SECTION...]`: measure, and print the results as Markdown."""

from __future__ import annotations

import argparse
import importlib
import sys

from benchmarks import setting
from benchmarks.sections import SECTIONS


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Measure qrgap and print Markdown tables. The exit status is 1 if an answer\n"
        "is wrong or a job fails. A missed target is reported, and is not a failure.",
        epilog="sections:\n" + "\n".join(f"  {name:14}{what}" for name, what in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="by default, all of them")
    names = parser.parse_args(arguments).sections or list(SECTIONS)
    for name in names:
        if name not in SECTIONS:
            parser.error(f"there is no section {name!r}. Choose from {', '.join(SECTIONS)}.")

    print(setting.describe(), end="\n\n", flush=True)
    failed = False
    for name in dict.fromkeys(names):
        report = importlib.import_module(f"benchmarks.sections.{name}").run()
        print(report.markdown(), end="\n\n", flush=True)
        for failure in report.failures:
            print(f"Failed: {failure}", file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
