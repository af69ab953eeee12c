"""Records that Python and native code share.

A struct's class declares its fields by annotation. Each takes eight bytes: an `int`, a `float`, or the address of an
array or of another struct. The code generator reads the same declarations, so the two sides cannot disagree.
"""

import ctypes
import inspect
import operator
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

Reals: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Ids: TypeAlias = NDArray[np.int32]

_HUGE_PAGE = 2**21
_DTYPES: dict[Any, np.dtype[Any]] = {Reals: np.dtype(np.float64), Ints: np.dtype(np.int64), Ids: np.dtype(np.int32)}


class Struct:
    """Holds on to the arrays and structs that it points at. Numbers start at zero."""

    fields: ClassVar[dict[str, Any]]
    _structure: ClassVar[type[ctypes.Structure]]
    _dtypes: ClassVar[dict[str, np.dtype[Any]]]
    _memory: ctypes.Structure
    address: int

    def __init_subclass__(cls) -> None:
        cls.fields = inspect.get_annotations(cls)
        layout = [(name, ctypes.c_double if kind is float else ctypes.c_int64) for name, kind in cls.fields.items()]
        cls._structure = type(cls.__name__, (ctypes.Structure,), {"_fields_": layout, "__slots__": ()})
        cls._dtypes = {name: _DTYPES[kind] for name, kind in cls.fields.items() if kind in _DTYPES}
        for name, kind in cls.fields.items():
            if kind in (int, float):
                setattr(cls, name, property(operator.attrgetter(f"_memory.{name}")))

    def __init__(self, **values: Any) -> None:
        memory = self._structure()
        self.__dict__.update(_memory=memory, address=ctypes.addressof(memory))
        for name, value in values.items():
            self._set(name, value)

    def _set(self, name: str, value: Any) -> None:
        if name in self._dtypes:
            if value.dtype != self._dtypes[name]:
                raise TypeError(f"{name} holds {self._dtypes[name]}, not {value.dtype}")
            self.__dict__[name], value = value, address(value)
        elif isinstance(value, Struct):
            self.__dict__[name], value = value, value.address
        setattr(self._memory, name, value)

    def _get(self, name: str) -> Any:
        return getattr(self._memory, name)

    # Assigned by name, so that a type checker still reports a misspelt field.
    locals().update(__setattr__=_set, __getattr__=_get)


def address(array: Any) -> int:
    """Where a contiguous array starts."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # three times as fast as `array.ctypes.data`
    except (TypeError, ValueError):
        if not array.flags.c_contiguous:
            raise
        return int(array.ctypes.data)


def aligned_zeros(count: int, is_scattered: bool = False) -> Reals:
    """On a cache line, so that no vector load straddles two.

    A table that `is_scattered` over, and is large, gets huge pages: NumPy asks for those from 4 MB up.
    """
    line = _HUGE_PAGE if is_scattered and count > _HUGE_PAGE // 64 else 64
    memory = np.zeros(count + (line // 4 if line > 64 else 7))
    return memory[-address(memory) % line // 8 :][:count]
