"""GraphML, GEXF, DOT and node-link JSON, written as a stream.

networkx's writers need the whole graph in memory, at about a kilobyte per edge, and its DOT writer
needs a further package. Numbers are written with `repr`, so they read back exactly.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.ladder.graph import NODE_FIELDS, Columns, StateGraph
from qrgap.ctmc.numerics.formatting import printable

FORMAT, VERSION = "qrgap.graph", 1
DOT_VERSION = 2  # Version 1 had an attribute `model`, a name that neato reserves.
Quote = Callable[[str], str]

_XML_TYPES = {int: "long", float: "double", str: "string", bool: "boolean"}
_XML_ENTITIES = {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_XML_HEAD = '<?xml version="1.0" encoding="UTF-8"?>\n'
_ENDS = "from_stock", "from_phase", "to_stock", "to_phase"
# A node's id holds no user's text, since GraphML allows few characters in one.
_ID = "s%sp%s"
# Gephi merges parallel edges of one kind. No two of them share an event and a supplier.
_GEXF_KEYS = {"event": str, "supplier": str, "rate": float}
_JSON = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode


def graph_facts(graph: StateGraph) -> dict[str, Any]:
    """Return the graph's own attributes. The model is JSON text, which every format can hold."""
    facts = {"format": FORMAT, "version": VERSION, **graph.facts()}
    return facts | {"model": json.dumps(graph.model.to_dict())}


def _xml(text: str) -> str:
    if _NOT_XML.search(text):
        raise InputError(
            f"The name {shown(text)} holds a control character, which XML cannot. "
            "Rename the phase, or write .json."
        )
    return escape(text, _XML_ENTITIES)


def _dot(text: str) -> str:
    # Graphviz keeps a doubled backslash as it is, but no single one may stand before a quote.
    if "\0" in text:
        raise InputError(f"The name {shown(text)} cannot be written in DOT. Rename the phase.")
    pieces = (text[start : start + 2000] for start in range(0, len(text), 2000))
    return '" + "'.join(piece.replace("\\", "\\\\").replace('"', '\\"') for piece in pieces)


def _text(value: object, quote: Quote) -> str:
    return quote(value) if isinstance(value, str) else _JSON(value)


def _cells(graph: StateGraph, block: Columns, fields: Mapping[str, type], quote: Quote) -> Any:
    for name, kind in fields.items():
        if kind in (str, bool):
            words = ["false", "true"] if kind is bool else list(map(quote, graph.words[name]))
            yield np.array(words, object)[block[name].astype(np.intp)].tolist()
        else:
            yield block[name].tolist()


def _nodes(graph: StateGraph, line: str, quote: Quote, label: Quote | None = None) -> Iterator[str]:
    """Fill `line` with the id's two numbers, the label's two parts if any, and the fields."""
    for block in graph.nodes():
        first = [block["stock"].tolist(), block["phase"].tolist()]
        if label:
            first += _cells(graph, block, {"stock": int, "phase": str}, label)
        rows = zip(*first, *_cells(graph, block, NODE_FIELDS, quote), strict=True)
        yield "".join(map(line.__mod__, rows))


def _edges(
    graph: StateGraph, line: str, quote: Quote, keyed: bool = False, labelled: bool = False
) -> Iterator[str]:
    """Fill `line` with the edge's number and `_GEXF_KEYS` if any, its ends, fields and label."""
    count = 0
    for block in graph.edges():
        numbers = range(count, count := count + len(block["rate"]))
        columns: list[Iterable[object]] = []
        if keyed:
            columns += [numbers, *_cells(graph, block, _GEXF_KEYS, quote)]
        columns += (block[name].tolist() for name in _ENDS)
        columns += _cells(graph, block, graph.edge_fields, quote)
        if labelled:
            pairs = zip(block["rate"].tolist(), block["order"].tolist(), strict=True)
            columns.append(f"{r:g}: order {units}" if units else f"{r:g}" for r, units in pairs)
        yield "".join(map(line.__mod__, zip(*columns, strict=True)))


def graphml(graph: StateGraph) -> Iterator[str]:
    facts = graph_facts(graph)
    owners = {"graph": {name: type(value) for name, value in facts.items()}}
    owners |= {"node": NODE_FIELDS, "edge": graph.edge_fields}
    yield f'{_XML_HEAD}<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n'
    data = {}
    for owner, fields in owners.items():
        keys = {name: f"{owner[0]}{number}" for number, name in enumerate(fields)}
        data[owner] = "".join(f'<data key="{key}">%s</data>' for key in keys.values())
        for name, kind in fields.items():
            attribute = f'attr.name="{name}" attr.type="{_XML_TYPES[kind]}"'
            yield f'<key id="{keys[name]}" for="{owner}" {attribute}/>\n'
    yield '<graph edgedefault="directed">\n'
    yield data["graph"] % tuple(_text(value, _xml) for value in facts.values()) + "\n"
    yield from _nodes(graph, f'<node id="{_ID}">{data["node"]}</node>\n', _xml)
    yield from _edges(graph, f'<edge source="{_ID}" target="{_ID}">{data["edge"]}</edge>\n', _xml)
    yield "</graph>\n</graphml>\n"


def gexf(graph: StateGraph) -> Iterator[str]:
    yield f'{_XML_HEAD}<gexf xmlns="http://gexf.net/1.3" version="1.3">\n'
    # GEXF has no attributes for the graph itself.
    facts = escape(json.dumps(graph_facts(graph)))
    yield f"<meta><creator>qrgap</creator><description>{facts}</description></meta>\n"
    yield '<graph defaultedgetype="directed" mode="static">\n'
    data = {}
    for owner, fields in (("node", NODE_FIELDS), ("edge", graph.edge_fields)):
        yield f'<attributes class="{owner}" mode="static">\n'
        for name, kind in fields.items():
            yield f'<attribute id="{name}" title="{name}" type="{_XML_TYPES[kind]}"/>\n'
        yield "</attributes>\n"
        values = "".join(f'<attvalue for="{name}" value="%s"/>' for name in fields)
        data[owner] = f"<attvalues>{values}</attvalues>"
    yield "<nodes>\n"
    yield from _nodes(graph, f'<node id="{_ID}" label="%s, %s">{data["node"]}</node>\n', _xml, _xml)
    yield "</nodes>\n<edges>\n"
    edge = f'<edge id="%s" kind="%s, %s" weight="%s" source="{_ID}" target="{_ID}">'
    yield from _edges(graph, f"{edge}{data['edge']}</edge>\n", _xml, keyed=True)
    yield "</edges>\n</graph>\n</gexf>\n"


def _dot_label(text: str) -> str:
    return _dot(printable(text[:60]).replace("&", "&amp;"))


def dot(graph: StateGraph) -> Iterator[str]:
    def attributes(names: Iterable[str]) -> str:
        return ", ".join(f'{name}="%s"' for name in names)

    facts = graph_facts(graph) | {"version": DOT_VERSION}
    facts["qrgap_model"] = facts.pop("model")
    yield "digraph qrgap {\n"
    yield f"graph [{attributes(facts)}];\n" % tuple(_text(each, _dot) for each in facts.values())
    node = f'{_ID} [label="%s, %s", {attributes(NODE_FIELDS)}];\n'
    yield from _nodes(graph, node, _dot, _dot_label)
    edge = f"{_ID} -> {_ID} [{attributes([*graph.edge_fields, 'label'])}];\n"
    yield from _edges(graph, edge, _dot, labelled=True)
    yield "}\n"


def node_link(graph: StateGraph) -> Iterator[str]:
    def members(names: Iterable[str]) -> str:
        return ", ".join(f'"{name}": %s' for name in names)

    def listed(texts: Iterator[str]) -> Iterator[str]:
        """Take the comma off the first entry."""
        yield next(filter(None, texts), ",")[1:]
        yield from texts

    yield f'{{"format": "{FORMAT}", "version": {VERSION}, "directed": true, "multigraph": true,\n'
    yield f'"graph": {_JSON(graph_facts(graph))},\n"nodes": ['
    yield from listed(_nodes(graph, f',\n{{"id": "{_ID}", {members(NODE_FIELDS)}}}', _JSON))
    yield '\n],\n"edges": ['
    edge = f',\n{{"source": "{_ID}", "target": "{_ID}", {members(graph.edge_fields)}}}'
    yield from listed(_edges(graph, edge, _JSON))
    yield "\n]}\n"


WRITERS = {".graphml": graphml, ".gexf": gexf, ".dot": dot, ".gv": dot, ".json": node_link}
