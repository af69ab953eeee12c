"""What has been learned, and its file.

A file of format 1 is an uncompressed `.npz`. Its `header` is a JSON object in UTF-8 with the fields of `Checkpoint`,
and its other arrays are those of the `Message`. `couplings` without `pairs` is the whole lower triangle, row by row.
A header without `is_rounded` means that no digits were lost.
"""

from __future__ import annotations

import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from funfer.runtime.errors import DataError
from funfer.runtime.files import write_whole
from funfer.runtime.messages.message import Message

FORMAT = 1
_KIND = "funfer posterior"
_INTEGERS = ("keys", "pairs", "count_keys")
_HEADER: dict[str, type] = {"model": str, "name": str, "engine": str, "given": list, "members": dict}
_HEADER |= {"remembered": dict, "is_exact": bool, "converged": bool, "is_rounded": bool, "log_scale": float}


@dataclass(frozen=True)
class Checkpoint:
    """`model` is the `identity` of the source that had this `name`. `remembered` inputs are held as in JSON."""

    model: str
    name: str
    engine: str
    given: tuple[str, ...]
    members: Mapping[str, tuple[str, ...]]
    remembered: Mapping[str, object]
    is_exact: bool
    converged: bool
    message: Message
    is_rounded: bool


def arrays_of(message: Message) -> dict[str, Any]:
    return {field.name: getattr(message, field.name) for field in fields(Message) if field.name != "log_scale"}


def save(learned: Checkpoint, path: str | os.PathLike[str]) -> None:
    message = learned.message
    header = {"kind": _KIND, "format": FORMAT, **vars(learned), "log_scale": float(message.log_scale)}
    del header["message"]
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays_of(message)}
    if learned.engine == "ep" and len(message.pairs):
        # More rows would couple more pairs, so all get their room now.
        (i, j), size = message.ends, len(message.keys)
        arrays["couplings"] = np.bincount(i * (i - 1) // 2 + j, message.couplings, size * (size - 1) // 2)
        del arrays["pairs"]
    content = io.BytesIO()
    np.savez(content, **arrays)
    write_whole(os.fspath(path), content.getvalue())


def load(path: str | os.PathLike[str]) -> Checkpoint:
    place = os.fspath(path)
    try:
        with open(place, "rb") as file:
            arrays = _arrays(file)
        header = json.loads(arrays.pop("header").tobytes())
        _require(header["kind"] == _KIND, "it is something else")
        if header["format"] != FORMAT:
            message = f"this saved posterior has format {header['format']}, and Funfer reads format {FORMAT}"
            raise DataError(message, hint="upgrade Funfer", place=place)
        return _checked(header, arrays)
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"cannot read the file: {(error.strerror or str(error)).lower()}", place=place) from None
    except Exception as error:  # A damaged file can raise whatever zipfile, NumPy and json do.
        reason = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        message = f"this file is damaged, or is no saved posterior: {reason}"
        raise DataError(message, hint="restore it from a copy, or fit all the rows again", place=place) from None


def _arrays(file: io.BufferedReader) -> dict[str, Any]:
    """Each is read to its end, where its checksum is compared."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        _require(all(member.compress_type == zipfile.ZIP_STORED for member in members), "it is compressed")
        contents = {member.filename.removesuffix(".npy"): archive.read(member) for member in members}
    return {name: np.lib.format.read_array(io.BytesIO(own), allow_pickle=False) for name, own in contents.items()}


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _checked(header: dict[str, Any], arrays: dict[str, Any]) -> Checkpoint:
    header.setdefault("is_rounded", False)
    for name, kind in _HEADER.items():
        _require(isinstance(header[name], kind), f"its `{name}` is wrong")
    texts = [header["given"], *header["members"].values()]
    _require(all(isinstance(own, list) and all(isinstance(t, str) for t in own) for own in texts), "a label is no text")
    _require(all(len(set(own)) == len(own) for own in texts[1:]), "a label comes twice")
    _require(header["engine"] in ("ep", "vmp") and math.isfinite(header["log_scale"]), "its header is wrong")
    size = len(arrays["keys"])
    if "pairs" not in arrays:
        _require(arrays["couplings"].shape == (size * (size - 1) // 2,), "its `couplings` is wrong")
        (i, j), is_coupled = np.tril_indices(size, -1), arrays["couplings"] != 0.0
        arrays["pairs"], arrays["couplings"] = (i * size + j)[is_coupled], arrays["couplings"][is_coupled]
    like = {"couplings": "pairs", "counts": "count_keys", "anchor": "keys", "slope": "keys", "precision": "keys"}
    for name in arrays_of(Message()):
        array, kind = arrays[name], np.int64 if name in _INTEGERS else np.float64
        is_right = array.dtype == kind and array.shape == (len(arrays[like.get(name, name)]),)
        _require(is_right and np.isfinite(array).all(), f"its `{name}` is wrong")
    message = Message(**{name: arrays[name] for name in arrays_of(Message())}, log_scale=header["log_scale"])
    i, j = message.ends
    _require(((i > j) & (i < size)).all() and (np.diff(message.pairs) > 0).all(), "its `pairs` is wrong")
    members = {name: tuple(labels) for name, labels in header["members"].items()}
    plain = {
        name: header[name] for name in ("model", "name", "engine", "remembered", "is_exact", "converged", "is_rounded")
    }
    return Checkpoint(**plain, given=tuple(header["given"]), members=members, message=message)
