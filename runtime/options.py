"""The settings of one run of inference."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, TypeAlias, get_args

Gaussians: TypeAlias = Literal["auto", "joint", "sparse", "factorised"]
Effort: TypeAlias = Literal["none", "normal", "high"]

EFFORTS: tuple[str, ...] = get_args(Effort)
GAUSSIANS: tuple[str, ...] = get_args(Gaussians)
ENGINE_NAMES = ("auto", "exact", "ep", "vmp", "cutset", "nuts", "importance", "mh", "reference")

# Native code receives counts as 64-bit integers.
_LARGEST = 2**63 - 1


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to infer. A wrong value raises `ValueError`, and one of the wrong type `TypeError`.

    - `engine`: the engine to run; `None` is the one that the model was loaded with.
    - `effort`: how much work `auto` may spend on checking or bettering its first answer: none, about ten seconds of one
      core, or about ten minutes.
    - `gaussians`: whether message passing keeps the covariance between Gaussian variables.
    - `tolerance`: stop when every mean and sd is within about this many sds of its fixed point. With 0, exactly
      `max_sweeps` sweeps are run.
    - `max_sweeps`, `restarts`, `samples`, `chains`: `None` is the engine's own default.
    - `max_steps`, `max_depth`: how long a general program may run, and how deep its calls may nest; `None` likewise.
    - `seed`: the same seed gives the same numbers.
    - `threads`: at most this many; `None` is the cores that the process may use.
    - `given`: Fun expressions over the result's names, each one more `observe`.
    - `prob`: such expressions, each of which becomes a `bool` marginal named by its text.
    - `results`: report only the results with these names, and each `prob`. With none, all are reported.
    - `save`, `resume`: a file in which to store what was learned, and one from which to continue.
    - `batch_rows`: hold only so many rows at a time. `max_sweeps` then counts passes over the batches.
    - `scheduler`: a Dask `Client`, or its scheduler's address, over whose workers to spread the batches.
    - `progress`: whether a long run may report on standard error.
    - `files`: whether a string among the inputs may be a path. If not, it is an error wherever it would be one.
    """

    engine: str | None = None
    effort: Effort = "normal"
    gaussians: Gaussians = "auto"
    tolerance: float = 1e-4
    max_sweeps: int | None = None
    restarts: int | None = None
    samples: int | None = None
    chains: int | None = None
    max_steps: int | None = None
    max_depth: int | None = None
    seed: int = 0
    threads: int | None = None
    given: Sequence[str] = ()
    prob: Sequence[str] = ()
    results: Sequence[str] = ()
    save: str | os.PathLike[str] | None = None
    resume: str | os.PathLike[str] | None = None
    batch_rows: int | None = None
    scheduler: object = None
    progress: bool = False
    files: bool = True

    def __post_init__(self) -> None:
        if self.engine is not None:
            require_one_of("engine", self.engine, ENGINE_NAMES)
        require_one_of("effort", self.effort, EFFORTS)
        require_one_of("gaussians", self.gaussians, GAUSSIANS)
        for name in ("progress", "files"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}")
        for name in ("save", "resume"):
            if not isinstance(getattr(self, name), str | os.PathLike | None):
                raise TypeError(f"{name} must be a path, not {getattr(self, name)!r}")
        if not isinstance(self.scheduler, str | None) and not hasattr(self.scheduler, "scatter"):
            raise TypeError(f"scheduler must be an address or a Dask Client, not {self.scheduler!r}")

        # Engines see plain Python numbers and tuples, whatever was passed.
        plain: dict[str, object] = {"tolerance": _tolerance(self.tolerance), "seed": _whole("seed", self.seed, 0)}
        for name in ("max_sweeps", "restarts", "samples", "chains", "max_steps", "max_depth", "threads", "batch_rows"):
            if getattr(self, name) is not None:
                plain[name] = _whole(name, getattr(self, name), 1)
        for name in ("given", "prob"):
            plain[name] = _texts(name, getattr(self, name), "a Fun expression")
        plain["results"] = _texts("results", self.results, "a result's name")
        for name, value in plain.items():
            object.__setattr__(self, name, value)


def require_one_of(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def _tolerance(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"tolerance must be a number, not {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"tolerance must be finite and at least 0, not {value}")
    return float(value)


def _whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    if int(value) > _LARGEST:
        raise ValueError(f"{name} must be at most {_LARGEST}")
    return int(value)


def _texts(name: str, value: object, what: str) -> tuple[str, ...]:
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Sequence) or not all(isinstance(text, str) for text in value):
        raise TypeError(f"{name} must be {what} as text, or a list of them, not {value!r}")
    return tuple(value)
