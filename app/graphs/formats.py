"""GraphML, GEXF, DOT and node-link JSON, written as a stream, and a graph for networkx.

networkx's writers need the whole graph in memory, at about a kilobyte per edge, and its DOT writer
needs a further package. Numbers are written with `repr`, so they read back exactly.

A `part` is the graph to write: some states, or groups of them. Its `box` has the variables of a
state, and a *cell* is a state's number in that box. Its *facts* are the graph's own attributes, and
its *fields* are those of each node or edge. A `line` is a %-pattern for one node or edge.
"""

from __future__ import annotations

import contextlib
import gc
import json
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import TYPE_CHECKING
from xml.sax.saxutils import escape

import numpy as np

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.states import State
from qrgap.ctmc.systems.kinds import record_of
from qrgap.graphs.groups import GroupedGraph
from qrgap.graphs.subgraph import FORMAT, Field, FieldColumns, Subgraph
from qrgap.io.writing.rows import set_apart

if TYPE_CHECKING:
    import networkx as nx

DOT_VERSION = 2  # Version 1 had an attribute `model`, a name that neato reserves.
Quote = Callable[[str], str]  # Escapes a text for one format.
Writable = Subgraph | GroupedGraph

_XML_TYPES = {int: "long", float: "double", str: "string", bool: "boolean"}
_XML_ENTITIES = {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_XML_HEAD = '<?xml version="1.0" encoding="UTF-8"?>\n'
_JSON = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode
# The attributes of nodes and edges that change what Graphviz draws, or that it writes itself.
_GRAPHVIZ = """URL area arrowhead arrowsize arrowtail class color colorscheme comment constraint
decorate dir distortion edgeURL edgehref edgetarget edgetooltip fillcolor fixedsize fontcolor
fontname fontsize gradientangle group head headURL head_lp headclip headhref headlabel headport
headtarget headtooltip height href image imagepos imagescale labelURL labelangle labeldistance
labelfloat labelfontcolor labelfontname labelfontsize labelhref labelloc labeltarget labeltooltip
layer len lhead lp ltail margin minlen name nojustify ordering orientation penwidth peripheries pin
pos rects regular root samehead sametail samplepoints shape shapefile showboxes sides skew sortv
style tail tailURL tail_lp tailclip tailhref taillabel tailport tailtarget tailtooltip target
tooltip vertices width xlabel xlp z"""


def _xml(text: str) -> str:
    """Return `text` escaped for XML, or refuse what XML cannot hold."""
    if _NOT_XML.search(text):
        raise InputError(
            f"The name {shown(text)} holds a control character, which XML cannot. "
            "Rename it, or write .json."
        )
    return escape(text, _XML_ENTITIES)


def _dot(text: str) -> str:
    """Return `text` escaped for a quoted string of DOT, in pieces that Graphviz can read."""
    # Graphviz keeps a doubled backslash as it is, but no single one may stand before a quote.
    if "\0" in text:
        raise InputError(f"The name {shown(text)} cannot be written in DOT. Rename it.")
    pieces = (text[start : start + 2000] for start in range(0, len(text), 2000))
    return '" + "'.join(piece.replace("\\", "\\\\").replace('"', '\\"') for piece in pieces)


def _fact_text(value: object, quote: Quote) -> str:
    """Return a graph's attribute as text."""
    return quote(value) if isinstance(value, str) else _JSON(value)


def _pattern_name(field: Field, quote: Quote) -> str:
    """Return a field's name, escaped for the format and for a %-pattern."""
    return quote(field.name).replace("%", "%%")


def _id_pattern(part: Writable) -> str:
    """Return a node's id, to be filled with numbers. GraphML allows few characters in one."""
    box = part.box
    by_phase = list(box.variables) == ["stock", "phase"] and "phase" in box.labels
    return "s%sp%s" if by_phase else "s" + "_".join(["%s"] * len(box.variables))


def _label_pattern(part: Writable) -> str:
    """Return a node's label, to be filled with its variables."""
    return ", ".join(["%s"] * len(part.box.variables))


def _column_texts(
    fields: list[Field], columns: FieldColumns, quote: Quote
) -> Iterator[list[object]]:
    """Yield each column as a list, with quoted words in place of codes and of booleans."""
    for field, column in zip(fields, columns, strict=True):
        if field.kind in (str, bool):
            words = ["false", "true"] if field.kind is bool else list(map(quote, field.words))
            yield np.array(words, object)[column.astype(np.intp)].tolist()
        else:
            yield column.tolist()


def _node_lines(
    part: Writable, line: str, quote: Quote, label: Quote | None = None
) -> Iterator[str]:
    """Fill `line` with the id's numbers, the label's parts if any, and the fields."""
    count = len(part.box.variables)
    for _, columns in part.nodes():
        first = [column.tolist() for column in columns[:count]]
        if label:
            first += _column_texts(part.node_fields[:count], columns[:count], label)
        rows = zip(*first, *_column_texts(part.node_fields, columns, quote), strict=True)
        yield "".join(map(line.__mod__, rows))


def _edge_lines(
    part: Writable, line: str, quote: Quote, keyed: bool = False, label: Quote | None = None
) -> Iterator[str]:
    """Fill `line` with the edge's number, kind and rate if `keyed`, its ends, fields and label."""
    count = 0
    for edges in part.edges():
        numbers = range(count, count := count + len(edges.rate))
        columns: list[Iterable[object]] = []
        if keyed:
            # Gephi merges parallel edges of one kind.
            columns += [numbers, map(cache(quote), edges.kinds), edges.rate.tolist()]
        for end in (edges.source, edges.target):
            columns += (each.tolist() for each in part.box.numbers(end).values())
        columns += _column_texts(part.edge_fields, edges.columns, quote)
        if label:
            columns.append(map(cache(label), edges.labels))
        yield "".join(map(line.__mod__, zip(*columns, strict=True)))


def graphml(part: Writable) -> Iterator[str]:
    """Yield the text of a GraphML file, in pieces."""
    facts, node = part.facts(), _id_pattern(part)
    owners = {"graph": [Field(name, type(value)) for name, value in facts.items()]}
    owners |= {"node": part.node_fields, "edge": part.edge_fields}
    yield f'{_XML_HEAD}<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n'
    data = {}
    for owner, fields in owners.items():
        keys = [f"{owner[0]}{number}" for number in range(len(fields))]
        data[owner] = "".join(f'<data key="{key}">%s</data>' for key in keys)
        for key, field in zip(keys, fields, strict=True):
            attribute = f'attr.name="{_xml(field.name)}" attr.type="{_XML_TYPES[field.kind]}"'
            yield f'<key id="{key}" for="{owner}" {attribute}/>\n'
    yield '<graph edgedefault="directed">\n'
    yield data["graph"] % tuple(_fact_text(value, _xml) for value in facts.values()) + "\n"
    yield from _node_lines(part, f'<node id="{node}">{data["node"]}</node>\n', _xml)
    yield from _edge_lines(
        part, f'<edge source="{node}" target="{node}">{data["edge"]}</edge>\n', _xml
    )
    yield "</graph>\n</graphml>\n"


def gexf(part: Writable) -> Iterator[str]:
    """Yield the text of a GEXF file, in pieces."""
    yield f'{_XML_HEAD}<gexf xmlns="http://gexf.net/1.3" version="1.3">\n'
    # GEXF has no attributes for the graph itself.
    facts, node = escape(json.dumps(part.facts())), _id_pattern(part)
    yield f"<meta><creator>qrgap</creator><description>{facts}</description></meta>\n"
    yield '<graph defaultedgetype="directed" mode="static">\n'
    data = {}
    for owner, fields in (("node", part.node_fields), ("edge", part.edge_fields)):
        yield f'<attributes class="{owner}" mode="static">\n'
        for field in fields:
            name = _xml(field.name)
            yield f'<attribute id="{name}" title="{name}" type="{_XML_TYPES[field.kind]}"/>\n'
        yield "</attributes>\n"
        values = "".join(
            f'<attvalue for="{_pattern_name(each, _xml)}" value="%s"/>' for each in fields
        )
        data[owner] = f"<attvalues>{values}</attvalues>"
    yield "<nodes>\n"
    line = f'<node id="{node}" label="{_label_pattern(part)}">{data["node"]}</node>\n'
    yield from _node_lines(part, line, _xml, _xml)
    yield "</nodes>\n<edges>\n"
    edge = f'<edge id="%s" kind="%s" weight="%s" source="{node}" target="{node}">'
    yield from _edge_lines(part, f"{edge}{data['edge']}</edge>\n", _xml, keyed=True)
    yield "</edges>\n</graph>\n</gexf>\n"


def _dot_label(text: str, longest: int = 60) -> str:
    """Return `text` cut to `longest` letters, as Graphviz shows it literally."""
    return _dot(printable(text[:longest]).replace("&", "&amp;"))


def _dot_id(text: str) -> str:
    """Return a name or an id, in quotes if it needs them."""
    keyword = text.lower() in ("node", "edge", "graph", "digraph", "subgraph", "strict")
    bare = text.isascii() and text.isidentifier() and not keyword
    return text if bare else f'"{_dot(text)}"'


def dot(part: Writable) -> Iterator[str]:
    """Yield the text of a DOT file, in pieces."""

    def attributes(names: Iterable[str], suffix: str = "") -> str:
        """Return a pattern of attributes. Any `suffix` goes on names that Graphviz reserves."""
        free = set_apart(names, _GRAPHVIZ.split() if suffix else (), suffix)
        return ", ".join(f'{_dot_id(name).replace("%", "%%")}="%s"' for name in free)

    facts = part.facts() | {"version": DOT_VERSION}
    facts["qrgap_model"] = facts.pop("model")
    negative = any(getattr(each, "start", 0) < 0 for each in part.box.variables.values())
    node = f'"{_id_pattern(part)}"' if negative else _id_pattern(part)
    yield "digraph qrgap {\n"
    yield f"graph [{attributes(facts)}];\n" % tuple(
        _fact_text(each, _dot) for each in facts.values()
    )
    listed = attributes((field.name for field in part.node_fields), " (variable)")
    yield from _node_lines(
        part, f'{node} [label="{_label_pattern(part)}", {listed}];\n', _dot, _dot_label
    )
    listed = attributes((field.name for field in part.edge_fields), " (action)")
    edge = f'{node} -> {node} [{listed}, label="%s"];\n'
    yield from _edge_lines(part, edge, _dot, label=partial(_dot_label, longest=200))
    yield "}\n"


def node_link(part: Writable) -> Iterator[str]:
    """Yield the text of networkx's node-link JSON, in pieces."""

    def members(fields: list[Field]) -> str:
        return ", ".join(f"{_pattern_name(field, _JSON)}: %s" for field in fields)

    def listed(texts: Iterator[str]) -> Iterator[str]:
        """Take the comma off the first entry."""
        yield next(filter(None, texts), ",")[1:]
        yield from texts

    node = _id_pattern(part)
    version = record_of(part.system).file_version
    yield f'{{"format": "{FORMAT}", "version": {version}, "directed": true, "multigraph": true,\n'
    yield f'"graph": {_JSON(part.facts())},\n"nodes": ['
    yield from listed(
        _node_lines(part, f',\n{{"id": "{node}", {members(part.node_fields)}}}', _JSON)
    )
    yield '\n],\n"edges": ['
    edge = f',\n{{"source": "{node}", "target": "{node}", {members(part.edge_fields)}}}'
    yield from listed(_edge_lines(part, edge, _JSON))
    yield "\n]}\n"


WRITERS = {".graphml": graphml, ".gexf": gexf, ".dot": dot, ".gv": dot, ".json": node_link}


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Pause the garbage collector, which would walk the growing graph again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _records(fields: list[Field], columns: FieldColumns) -> Iterator[dict[str, object]]:
    """Return a dictionary of attributes for each row of `columns`."""
    names = [field.name for field in fields]
    values = (
        map(field.words.__getitem__, column.tolist()) if field.kind is str else column.tolist()
        for field, column in zip(fields, columns, strict=True)
    )
    return (dict(zip(names, row, strict=True)) for row in zip(*values, strict=True))


def as_networkx(part: Writable) -> nx.MultiDiGraph:
    """Return a MultiDiGraph whose nodes are states, such as (stock, phase name)."""
    import networkx as nx

    result, states = nx.MultiDiGraph(**part.facts()), list(part.box.states(part.cells))

    def named(cells: Integers) -> Iterator[State]:
        return map(states.__getitem__, part.cells.searchsorted(cells).tolist())

    with _no_collections():
        for cells, columns in part.nodes():
            nodes = _records(part.node_fields, columns)
            result.add_nodes_from(zip(named(cells), nodes, strict=True))
        for edges in part.edges():
            records = _records(part.edge_fields, edges.columns)
            for a, b, data in zip(named(edges.source), named(edges.target), records, strict=True):
                result.add_edge(a, b, **data)
    return result
