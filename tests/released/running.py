"""Run command lines, and follow a path into the results of Python calls."""

import json
import subprocess
import sys

# One interpreter runs `python -m qrgap` for every line, since starting one takes a second.
_DRIVER = """
import contextlib, io, json, runpy, sys, traceback
ended = []
for line in json.load(sys.stdin):
    sys.argv[1:], out, err, status = line.split(), io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            runpy.run_module("qrgap", run_name="__main__")
        except SystemExit as end:
            status = end.code or 0
        except Exception:
            traceback.print_exc()
            status = 1
    ended.append((status, out.getvalue(), err.getvalue()))
print(json.dumps(ended))
"""


def run(lines, folder):
    """Return the exit status, the output and the messages of each command line."""
    ended = []
    # Each run keeps a pair of sockets open, and some systems allow only 256 files.
    for start in range(0, len(lines), 80):
        done = subprocess.run(
            [sys.executable, "-P", "-c", _DRIVER],
            input=json.dumps(lines[start : start + 80]),
            cwd=folder,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
        assert done.returncode == 0, done.stderr
        ended += json.loads(done.stdout)
    return dict(zip(lines, ended, strict=True))


def reach(roots, path):
    """Return what a path such as "compare.policies.0" leads to."""
    value = roots
    for step in path.split("."):
        if step.isdigit():
            value = value[int(step)]
        else:
            value = value[step] if value is roots else getattr(value, step)
    return value
