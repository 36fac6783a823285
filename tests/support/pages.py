"""The manual's pages, and whether a command prints what one shows."""

import re

from support.sources import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
COMPILING = re.compile(r"^qrgap is compiling.*\n", re.MULTILINE)
# This takes long, so tests/app/test_paper.py holds its own run to the page.
PAPER = "$ qrgap paper --output paper\n"


def shows(expected, actual):
    # Elided digits can change the width of a column.
    expected, actual = (re.sub(" +", " ", text) for text in (expected, actual))
    pattern = "".join(
        r"(?:.*\n)*?" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + r"\n"
        for line in map(str.rstrip, expected.rstrip().splitlines())
    )
    lines = "".join(line.rstrip() + "\n" for line in actual.rstrip().splitlines())
    return re.fullmatch(pattern, lines) is not None
