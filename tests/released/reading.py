"""What a command printed or wrote, as plain data. Each format is read by a library of its own."""

import csv
import io
import json
import re
import tomllib
from pathlib import Path

import networkx as nx
import numpy as np
import openpyxl
import scipy.io

_NUMBER = r"-?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?"
_WORDS = {"": None, "True": True, "False": False}
_PRINT_A_TABLE = "sweep", "summarize", "fit"


def numbers_in(text):
    return [float(found[0]) for found in re.finditer(_NUMBER, text)]


def _cell(text):
    return float(text) if re.fullmatch(_NUMBER, text) else _WORDS.get(text, text)


def _rows(text, delimiter=","):
    rows = csv.DictReader(io.StringIO(text), delimiter=delimiter)
    return [{column: _cell(cell) for column, cell in row.items()} for row in rows]


def _sheet(path):
    header, *rows = openpyxl.load_workbook(path).active.values
    return [dict(zip(header, row, strict=True)) for row in rows]


def graph_data(graph):
    """Return a graph's attributes, with each node's id and each edge's ends among them."""
    return {
        "graph": graph.graph,
        "nodes": [{"id": node, **data} for node, data in graph.nodes(data=True)],
        "edges": [{"source": u, "target": v, **data} for u, v, data in graph.edges(data=True)],
    }


def _dot(path):
    return dict.fromkeys(re.findall(r'(\w+)"?\s*=\s*"', path.read_text("utf-8")))


def _arrays(path):
    with np.load(path) as arrays:
        return {name: array.tolist() for name, array in arrays.items()}


def _generator(path):
    return {"diagonal": sorted(scipy.io.mmread(path).diagonal())}


_READERS = {
    ".json": lambda path: json.loads(path.read_text("utf-8")),
    ".toml": lambda path: tomllib.loads(path.read_text("utf-8")),
    ".csv": lambda path: _rows(path.read_text("utf-8-sig")),
    ".tsv": lambda path: _rows(path.read_text("utf-8-sig"), "\t"),
    ".xlsx": _sheet,
    ".graphml": lambda path: graph_data(nx.read_graphml(path)),
    ".gexf": lambda path: graph_data(nx.read_gexf(path)),
    ".dot": _dot,
    ".gv": _dot,
    ".npz": _arrays,
    ".mtx": _generator,
}


def read(path):
    """Return a file's data or a folder's files. Of a page or a picture, only that it is there."""
    if path.is_dir():
        return {each.name: read(each) for each in sorted(path.iterdir())}
    if path.suffix in _READERS:
        return _READERS[path.suffix](path)
    return path.stat().st_size > 0


def output_of(line, printed, folder):
    """Return the data that a line printed, and that of each file of the line named new-..."""
    written = {name: Path(folder, name) for name in re.findall(r"=(new-\S+)", line)}
    found = {name: read(path) for name, path in written.items() if path.exists()}
    if "--json" in line:
        found["printed"] = json.loads(printed)
    elif line.startswith(_PRINT_A_TABLE) and printed:
        found["printed"] = _rows(printed)
    return found
