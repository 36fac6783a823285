"""Writing a finished sweep, in the format of the extension."""

from __future__ import annotations

import os

from qrgap.io.formats.documents import TABLE_EXTENSIONS, check_extension
from qrgap.io.reading.rows import Notify
from qrgap.io.writing.atomic import FilePath, check_distinct, check_writable
from qrgap.io.writing.rows import write_rows
from qrgap.sweeps.layout import Layout, is_latex
from qrgap.sweeps.running import Run


def check_output(output: FilePath, *inputs: object) -> None:
    """Refuse an output that cannot be written, or that is one of the inputs."""
    check_extension(output, TABLE_EXTENSIONS)
    check_writable(output)
    for path in inputs:
        if isinstance(path, str | os.PathLike):
            check_distinct("output", output, path)


def write_output(run: Run, path: FilePath, layout: Layout, notify: Notify) -> None:
    """Finish the sweep and write it, in the format of the extension."""
    run.finish()
    if not is_latex(path):
        write_rows(path, run.header, run.rows, run.plan.count, notify)
        return
    # These load pandas, which the other formats can do without.
    from qrgap.sweeps.frames import frame_of
    from qrgap.sweeps.latex import write_latex

    write_latex(frame_of(run), path, layout, notify)
