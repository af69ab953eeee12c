"""A checkpoint, which is all that has been learned from some rows, and its file.

A file is an uncompressed `.npz`. Its `header` is a JSON object in UTF-8 with the fields of `Checkpoint`,
and its other arrays are those of the `Message`, with `row_` before the names of those of its `Rows`.

If the likelihood has `choices`, the header has those too, and in place of `log_scale` a list of `cases`, each with its
`values` and its `log_scale`. The names of the nth case's arrays then begin with `case_n_`.

Format 1 has other keys, no meanings, origins or rows, and no `keyed_as`. There `couplings` without `pairs` is the whole
lower triangle, row by row, and the header may lack `source`, `is_rounded` and `doubts`. `format_1` migrates it.
"""

from __future__ import annotations

import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from types import UnionType
from typing import Any, NamedTuple

import numpy as np

from funfer.runtime.errors import DataError
from funfer.runtime.messages.cases import Likelihood
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.rows import Rows
from funfer.runtime.model_hash import word_for

FORMAT = 2
_KIND = "funfer posterior"
_HEADER_TYPES: dict[str, type | UnionType] = {
    "model": str,
    "source": str | None,
    "keyed_as": str | None,
    "meanings": list,
    "name": str,
    "engine": str,
    "given": list,
    "members": dict,
    "remembered": dict,
    "is_exact": bool,
    "converged": bool,
    "is_rounded": bool,
    "doubts": list,
}


class _ArraySpec(NamedTuple):
    dtype: type
    as_long_as: str


_ARRAYS = {
    "keys": _ArraySpec(np.int64, "keys"),
    "meaning": _ArraySpec(np.int64, "keys"),
    "origin": _ArraySpec(np.float64, "keys"),
    "anchor": _ArraySpec(np.float64, "keys"),
    "slope": _ArraySpec(np.float64, "keys"),
    "precision": _ArraySpec(np.float64, "keys"),
    "pairs": _ArraySpec(np.int64, "pairs"),
    "couplings": _ArraySpec(np.float64, "pairs"),
    "count_keys": _ArraySpec(np.int64, "count_keys"),
    "counts": _ArraySpec(np.float64, "count_keys"),
}
_ROW_ARRAYS = {
    "row_start": _ArraySpec(np.int64, "row_start"),
    "row_variable": _ArraySpec(np.int64, "row_variable"),
    "row_coefficient": _ArraySpec(np.float64, "row_variable"),
    "row_precision": _ArraySpec(np.float64, "row_precision"),
    "row_slope": _ArraySpec(np.float64, "row_precision"),
}


@dataclass(frozen=True)
class Checkpoint:
    model: str  # the `identity` of the source
    source: str | None  # the model's text
    keyed_as: str | None  # the text in which the meanings' places lie, if that is another
    meanings: tuple[str, ...]  # whose words are in the message
    name: str  # of the source
    engine: str
    given: tuple[str, ...]  # the conditions that were added to the model
    members: Mapping[str, tuple[str, ...]]  # of each index
    remembered: Mapping[str, object]  # inputs, as they would be in JSON
    is_exact: bool
    converged: bool
    likelihood: Likelihood  # of all the rows so far
    is_rounded: bool  # whether the message has lost digits that matter
    doubts: tuple[str, ...] = ()  # warnings about the earlier rows, which no later rows can put right
    format: int = FORMAT

    @property
    def informed(self) -> tuple[str, ...]:
        """The meanings of the Gaussian variables that the message says something about."""
        messages = self.likelihood.messages.values()
        words = {word for message in messages for word in np.unique(message.meaning[message.is_informed]).tolist()}
        return tuple(meaning for meaning in self.meanings if word_for(meaning) in words)


def as_bytes(checkpoint: Checkpoint) -> bytes:
    likelihood = checkpoint.likelihood
    header = {"kind": _KIND, **vars(checkpoint)}
    del header["likelihood"]
    arrays: dict[str, Any] = {}
    if likelihood.choices:
        header |= {"choices": likelihood.choices, "cases": []}
        for number, (case, message) in enumerate(likelihood.messages.items()):
            header["cases"].append({"values": case, "log_scale": float(message.log_scale)})
            arrays |= {f"case_{number}_{name}": array for name, array in _arrays(message).items()}
    else:
        header["log_scale"] = float(likelihood.messages[()].log_scale)
        arrays |= _arrays(likelihood.messages[()])
    content = io.BytesIO()
    np.savez(content, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return content.getvalue()


def _arrays(message: Message) -> dict[str, Any]:
    return {name: getattr(message, name) for name in _ARRAYS} | _row_arrays(message.rows)


def _row_arrays(rows: Rows) -> dict[str, Any]:
    return {f"row_{name}": array for name, array in rows._asdict().items()}


def _triangle(rows: Any) -> Any:
    """The number of entries below the diagonal in that many rows of a matrix."""
    return rows * (rows - 1) // 2


def load(path: str | os.PathLike[str]) -> Checkpoint:
    place = os.fspath(path)
    try:
        with open(place, "rb") as file:
            arrays = _read_arrays(file)
        header = json.loads(arrays.pop("header").tobytes())
        _require(header["kind"] == _KIND, "it is something else")
        _require(isinstance(header["format"], int), "its `format` is wrong")
        if header["format"] not in (1, FORMAT):
            message = f"this saved posterior has format {header['format']}, and Funfer reads formats up to {FORMAT}"
            raise DataError(message, hint="upgrade Funfer", place=place)
        return _checkpoint(header, arrays)
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"cannot read the file: {(error.strerror or str(error)).lower()}", place=place) from None
    except Exception as error:  # A damaged file can raise whatever zipfile, NumPy and json do.
        reason = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        message = f"this file is damaged, or is no saved posterior: {reason}"
        raise DataError(message, hint="restore it from a copy, or fit all the rows again", place=place) from None


def _read_arrays(file: io.BufferedReader) -> dict[str, Any]:
    """Each is read to its end, where its checksum is compared."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        _require(all(member.compress_type == zipfile.ZIP_STORED for member in members), "it is compressed")
        size = os.fstat(file.fileno()).st_size
        _require(sum(member.compress_size for member in members) <= size, "its parts are larger than itself")
        contents = {member.filename.removesuffix(".npy"): archive.read(member) for member in members}
    return {name: np.lib.format.read_array(io.BytesIO(npy), allow_pickle=False) for name, npy in contents.items()}


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _checkpoint(header: dict[str, Any], arrays: dict[str, Any]) -> Checkpoint:
    if header["format"] == 1:
        header = {"is_rounded": False, "source": None, "doubts": [], **header, "keyed_as": None, "meanings": []}
        arrays = _completed_format_1(arrays)
    else:
        _require(header["source"] is not None, "it has no model")
    _check_header(header)
    return Checkpoint(
        model=header["model"],
        source=header["source"],
        keyed_as=header["keyed_as"],
        meanings=tuple(header["meanings"]),
        name=header["name"],
        engine=header["engine"],
        given=tuple(header["given"]),
        members={name: tuple(labels) for name, labels in header["members"].items()},
        remembered=header["remembered"],
        is_exact=header["is_exact"],
        converged=header["converged"],
        likelihood=_likelihood(header, arrays),
        is_rounded=header["is_rounded"],
        doubts=tuple(map(str, header["doubts"])),
        format=header["format"],
    )


def _check_header(header: dict[str, Any]) -> None:
    for name, kind in _HEADER_TYPES.items():
        _require(isinstance(header[name], kind), f"its `{name}` is wrong")
    for texts in (header["given"], header["meanings"], *header["members"].values()):
        _require(isinstance(texts, list) and all(isinstance(text, str) for text in texts), "a label is no text")
    for labels in header["members"].values():
        _require(len(set(labels)) == len(labels), "a label comes twice")
    _require(header["engine"] in ("ep", "vmp"), "its header is wrong")


def _completed_format_1(arrays: dict[str, Any]) -> dict[str, Any]:
    size = len(arrays["keys"])
    if "pairs" not in arrays:
        triangle = arrays["couplings"]
        _require(triangle.shape == (_triangle(size),), "its `couplings` is wrong")
        rows, columns = np.tril_indices(size, -1)
        is_coupled = triangle != 0.0
        arrays["pairs"] = (rows * size + columns)[is_coupled]
        arrays["couplings"] = triangle[is_coupled]
    return arrays | {"meaning": np.zeros(size, np.int64), "origin": np.zeros(size)} | _row_arrays(Rows.none())


def _likelihood(header: dict[str, Any], arrays: dict[str, Any]) -> Likelihood:
    if header["format"] == 1 or "choices" not in header:
        return Likelihood({(): _message(arrays, header["log_scale"])})
    choices, messages = header["choices"], {}
    _require(choices and all(isinstance(count, int) for count in choices.values()), "its `choices` is wrong")
    for number, case in enumerate(header["cases"]):
        values = tuple(case["values"])
        pairs = zip(values, choices.values(), strict=True)
        _require(all(isinstance(value, int) and 0 <= value < count for value, count in pairs), "a case is wrong")
        own = {name: arrays[f"case_{number}_{name}"] for name in _ARRAYS | _ROW_ARRAYS}
        messages[values] = _message(own, case["log_scale"])
    _require(0 < len(messages) == len(header["cases"]), "its `cases` is wrong")
    return Likelihood(messages, choices)


def _message(arrays: dict[str, Any], log_scale: object) -> Message:
    if not (isinstance(log_scale, float) and math.isfinite(log_scale)):
        raise ValueError("its `log_scale` is wrong")
    size = len(arrays["keys"])
    for name, spec in (_ARRAYS | _ROW_ARRAYS).items():
        array = arrays[name]
        has_its_form = array.dtype == spec.dtype and array.shape == (len(arrays[spec.as_long_as]),)
        _require(has_its_form and np.isfinite(array).all(), f"its `{name}` is wrong")
    for name in ("keys", "count_keys"):
        _require(len(np.unique(arrays[name])) == len(arrays[name]), f"its `{name}` names a variable twice")
    rows = Rows(**{name: arrays[f"row_{name}"] for name in Rows._fields})
    _check_rows(rows, size)
    message = Message(**{name: arrays[name] for name in _ARRAYS}, rows=rows, log_scale=log_scale)
    i, j = message.ends
    _require(((i > j) & (i < size)).all() and (np.diff(message.pairs) > 0).all(), "its `pairs` is wrong")
    return message


def _check_rows(rows: Rows, size: int) -> None:
    """Native code trusts these."""
    start, variable = rows.start, rows.variable
    has_its_ends = len(start) == rows.height + 1 and start[0] == 0 and start[-1] == len(variable)
    _require(has_its_ends and (start[:-1] < start[1:]).all(), "its `row_start` is wrong")
    _require(((variable >= 0) & (variable < size)).all(), "its `row_variable` is wrong")
    terms = np.sort(rows.owner * size + variable)
    _require((terms[:-1] < terms[1:]).all(), "a row names a variable twice")
