"""A checkpoint, which is all that has been learned from some rows, and its file.

A file is an uncompressed `.npz`. Its `header` is a JSON object in UTF-8 with the fields of `Checkpoint`,
and its other arrays are those of the `Message`. `couplings` without `pairs` is the whole lower triangle, row by row.
A header may lack `source`. One without `is_rounded` means that no digits were lost.

Formats 1 and 2 differ in what the keys mean. In format 1 they name the variables of a graph that holds all the model's
results, and in format 2 of one that holds only those with a closed form. A fit carries on in the format that it had.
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
from funfer.runtime.messages.message import Message
from funfer.runtime.schema import Placement

FORMAT = 2
PLACEMENTS: dict[int, Placement] = {1: "whole", 2: "closed"}  # by format
_KIND = "funfer posterior"
_HEADER_TYPES: dict[str, type | UnionType] = {
    "model": str,
    "source": str | None,
    "name": str,
    "engine": str,
    "given": list,
    "members": dict,
    "remembered": dict,
    "is_exact": bool,
    "converged": bool,
    "is_rounded": bool,
    "doubts": list,
    "log_scale": float,
}


class _ArraySpec(NamedTuple):
    dtype: type
    as_long_as: str


_ARRAYS = {
    "keys": _ArraySpec(np.int64, "keys"),
    "anchor": _ArraySpec(np.float64, "keys"),
    "slope": _ArraySpec(np.float64, "keys"),
    "precision": _ArraySpec(np.float64, "keys"),
    "pairs": _ArraySpec(np.int64, "pairs"),
    "couplings": _ArraySpec(np.float64, "pairs"),
    "count_keys": _ArraySpec(np.int64, "count_keys"),
    "counts": _ArraySpec(np.float64, "count_keys"),
}


@dataclass(frozen=True)
class Checkpoint:
    model: str  # the `identity` of the source
    source: str | None  # the text from which the variables' keys were made
    name: str  # of the source
    engine: str
    given: tuple[str, ...]  # the conditions that were added to the model
    members: Mapping[str, tuple[str, ...]]  # of each index
    remembered: Mapping[str, object]  # inputs, as they would be in JSON
    is_exact: bool
    converged: bool
    message: Message  # from all the rows so far
    is_rounded: bool  # whether the message has lost digits that matter
    doubts: tuple[str, ...] = ()  # warnings about the earlier rows, which no later rows can put right
    format: int = FORMAT


def as_bytes(checkpoint: Checkpoint) -> bytes:
    message = checkpoint.message
    header = {"kind": _KIND, **vars(checkpoint), "log_scale": float(message.log_scale)}
    del header["message"]
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    arrays |= {name: getattr(message, name) for name in _ARRAYS}
    if checkpoint.engine == "ep" and len(message.pairs):
        # More rows would couple more pairs. With the whole triangle, the file's size does not depend on the rows.
        i, j = message.ends
        arrays["couplings"] = np.bincount(_triangle(i) + j, message.couplings, _triangle(len(message.keys)))
        del arrays["pairs"]
    content = io.BytesIO()
    np.savez(content, **arrays)
    return content.getvalue()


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
        if header["format"] not in PLACEMENTS:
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
    header.setdefault("is_rounded", False)
    header.setdefault("source", None)
    header.setdefault("doubts", [])
    _check_header(header)
    return Checkpoint(
        model=header["model"],
        source=header["source"],
        name=header["name"],
        engine=header["engine"],
        given=tuple(header["given"]),
        members={name: tuple(labels) for name, labels in header["members"].items()},
        remembered=header["remembered"],
        is_exact=header["is_exact"],
        converged=header["converged"],
        message=_message(arrays, header["log_scale"]),
        is_rounded=header["is_rounded"],
        doubts=tuple(map(str, header["doubts"])),
        format=header["format"],
    )


def _check_header(header: dict[str, Any]) -> None:
    for name, kind in _HEADER_TYPES.items():
        _require(isinstance(header[name], kind), f"its `{name}` is wrong")
    for texts in (header["given"], *header["members"].values()):
        _require(isinstance(texts, list) and all(isinstance(text, str) for text in texts), "a label is no text")
    for labels in header["members"].values():
        _require(len(set(labels)) == len(labels), "a label comes twice")
    _require(header["engine"] in ("ep", "vmp") and math.isfinite(header["log_scale"]), "its header is wrong")


def _message(arrays: dict[str, Any], log_scale: float) -> Message:
    size = len(arrays["keys"])
    if "pairs" not in arrays:
        triangle = arrays["couplings"]
        _require(triangle.shape == (_triangle(size),), "its `couplings` is wrong")
        rows, columns = np.tril_indices(size, -1)
        is_coupled = triangle != 0.0
        arrays["pairs"] = (rows * size + columns)[is_coupled]
        arrays["couplings"] = triangle[is_coupled]
    for name, spec in _ARRAYS.items():
        array = arrays[name]
        has_its_form = array.dtype == spec.dtype and array.shape == (len(arrays[spec.as_long_as]),)
        _require(has_its_form and np.isfinite(array).all(), f"its `{name}` is wrong")
    for name in ("keys", "count_keys"):
        _require(len(np.unique(arrays[name])) == len(arrays[name]), f"its `{name}` names a variable twice")
    message = Message(**{name: arrays[name] for name in _ARRAYS}, log_scale=log_scale)
    i, j = message.ends
    _require(((i > j) & (i < size)).all() and (np.diff(message.pairs) > 0).all(), "its `pairs` is wrong")
    return message
