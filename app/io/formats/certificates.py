"""Certificate files. The verifier defines the format, and is its only reader.

A *certificate* holds a model, claimed bounds on its costs, and the relative values that prove them.
A *rule* is a (Q1,Q2,R1) policy, and a *box* of rules is a range of each of their parameters.
"""

from __future__ import annotations

import json
import os
from base64 import b64encode
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from qrgap.ctmc.display import Lines
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, LimitError, QRGapError, warn
from qrgap.ctmc.numerics.formatting import floor
from qrgap.io.writing.atomic import FilePath, atomic_path, check_writable
from qrgap.validation.verifier import certificate_file, reading
from qrgap.validation.verifier.core import NotProved

if TYPE_CHECKING:
    from qrgap.policies.classes import BestInClass
    from qrgap.policies.comparison import Comparison
    from qrgap.policies.optimal import Solution
    from qrgap.policies.search.best_rule import BestQR

_NUMBERS_PER_PIECE = 50_000


class VerificationError(QRGapError):
    """A claim in a certificate does not follow from its model and its values.

    Examples
    --------
    >>> import json, pathlib, qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> qrgap.save_certificate(qrgap.solve(model), path := pathlib.Path("proof.json"))
    >>> _ = path.write_text(json.dumps(json.loads(path.read_text()) | {"lower_bound": 12.35}))
    >>> try:
    ...     qrgap.verify(path)
    ... except qrgap.VerificationError as error:
    ...     print(error)  # doctest: +ELLIPSIS
    proof.json is not proved: lower_bound is 12.35, but the values prove only 12.3427...
    """


def save_certificate(result: Comparison | Solution | BestInClass | BestQR, path: FilePath) -> None:
    """Write a JSON file from which anyone can re-prove the bounds of `result`.

    Parameters
    ----------
    result : Comparison, Solution, BestQR or BestInClass
        What `compare`, `solve`, `best_qr` or `best_in_class` returned. After a search for the best
        rule, the file also bounds all the rules searched. For a `System` the file holds its tables,
        and proves only those. A function is stated as a table of the states it reaches.
    path : str or path

    Raises
    ------
    InputError
        If the file cannot be written, or would be larger than 1 GB.

    Warns
    -----
    UserWarning
        If the file's bound on all rules was cut short, so that it does not prove the best rule.

    Notes
    -----
    The bound on all rules is cut short, so that it is lower than the search's, in these cases:

    - The search was unfinished, or bounding its boxes of rules takes over 60 seconds.
    - The boxes need over 7 million values, or about 20 MB. With lead times, stock-outs, demand
      sizes or packs, the limit is about 470,000 values.
    - One rule's bound stays low, as when rates are many powers of ten apart, or packs give the rule
      several closed classes.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> qrgap.save_certificate(qrgap.compare(model, ["naive"]), "proof.json")
    """
    from qrgap.validation.certificate import certificate_of

    check_writable(path)
    (content, cut_short), size = certificate_of(result), 0
    with atomic_path(path) as draft, draft.open("wb") as file:
        for piece in _json_pieces(content):
            size += file.write(piece.encode())
            if size >= reading.MAX_BYTES:
                raise LimitError(
                    f"{path} would be larger than the limit of 1 GB. Certify fewer policies at a "
                    "time, or count stock in larger units."
                )
        file.write(b"\n")
    for top_up, bound, reason in cut_short:
        kind = "with" if top_up else "without"
        warn(
            f"{path} proves only that no rule searched {kind} top-up costs less than "
            f"{floor(bound, 9)}. That bound was cut short by {reason}, so the file does not prove "
            "which rule is best."
        )


def _json_pieces(data: object, indent: str = "\n") -> Iterator[str]:
    """Yield indented JSON, with each column of values on one line and never whole in memory."""
    import numpy as np

    from qrgap.validation.certificate import Packed

    inner = indent + "  "
    # Doubles, written as base64.
    if isinstance(data, Packed):
        yield '"'
        size = 3 * _NUMBERS_PER_PIECE  # So that only the last piece is padded.
        for start in range(0, len(data.numbers), size):
            yield b64encode(data.numbers[start : start + size].astype("<f8").tobytes()).decode()
        yield '"'
    elif isinstance(data, np.ndarray):
        for start in range(0, max(len(data), 1), _NUMBERS_PER_PIECE):
            numbers = data[start : start + _NUMBERS_PER_PIECE].tolist()
            yield "," if start else "["
            yield json.dumps(numbers, separators=(",", ":"), allow_nan=False)[1:-1]
        yield "]"
    elif isinstance(data, Mapping) and data:
        for index, (key, value) in enumerate(data.items()):
            yield f"{',' if index else '{'}{inner}{json.dumps(key)}: "
            yield from _json_pieces(value, inner)
        yield indent + "}"
    elif isinstance(data, tuple):  # Many small tables, one to a line.
        for index, value in enumerate(data):
            yield ("," if index else "[") + inner + json.dumps(value, allow_nan=False)
        yield indent + "]"
    elif isinstance(data, list) and data and isinstance(data[0], Mapping):
        for index, value in enumerate(data):
            yield ("," if index else "[") + inner
            yield from _json_pieces(value, inner)
        yield indent + "]"
    else:
        yield json.dumps(data, allow_nan=False)


def verify(path: FilePath) -> str:
    """Re-prove every claim of a certificate file in exact arithmetic.

    Parameters
    ----------
    path : str or path
        A file that `save_certificate` wrote.

    Returns
    -------
    str
        What was proved, and what was not.

    Raises
    ------
    VerificationError
        If a claim is not proved.
    InputError
        If the file is not a certificate.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> qrgap.save_certificate(qrgap.solve(model), "proof.json")
    >>> qrgap.verify("proof.json").splitlines()[1][:43]
    'Proved: no policy costs less than 12.342738'
    """
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise InputError(f"path is {shown(path)}. Give the name of a certificate file.")
    try:
        return Lines("\n".join(certificate_file.verify(reading.read_json(Path(path)))))
    except NotProved as error:
        raise VerificationError(f"{path} is not proved: {error}.") from None
    except reading.Malformed as error:
        raise InputError(
            f"{path} is not a usable certificate: {error}. "
            "Give a file written by qrgap solve --certificate."
        ) from None
