"""Undoing one operation y = f(x): the x at which y has some value, or the interval in which y is within bounds."""

from typing import NamedTuple

from funfer.backends.density.emitter import Emitter, real
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import ABOVE_ALL, BELOW_ALL, Factor
from funfer.compiler.ir.imp import ONE, ZERO, Operand

_SHIFTS = ("+", "-", "negate")
_CURVES = ("*", "/", "exp", "log", "sqrt", "logistic", "**")


class Interval(NamedTuple):
    lower: Operand
    upper: Operand


class Step(NamedTuple):
    """An operation, and the `place` of x among its inputs. `positive` are those inputs that are known to be."""

    factor: Factor
    place: int
    positive: frozenset[Operand]

    @property
    def x(self) -> Operand:
        return self.factor.inputs[self.place]

    @property
    def other(self) -> Operand:
        return self.factor.inputs[1 - self.place]

    @property
    def is_invertible(self) -> bool:
        kind = self.factor.kind
        if kind == "**" and self.factor.inputs[0] not in self.positive:
            return False
        return kind in _SHIFTS or (kind in _CURVES and self.x.type == imp.REAL)

    @property
    def is_monotone(self) -> bool:
        return self.is_invertible and not (self.factor.kind in ("/", "**") and self.place == 1)

    def inverse(self, emit: Emitter, y: Operand) -> Operand:
        match self.factor.kind, self.place:
            case "+", _:
                return emit("-", y, self.other)
            case "-", 0:
                return emit("+", y, self.other)
            case "-", 1:
                return emit("-", self.other, y)
            case "negate", _:
                return emit("negate", y)
            case "*", _:
                return emit("/", y, self.other)
            case "/", 0:
                return emit("*", y, self.other)
            case "/", 1:
                return emit("/", self.other, y)
            case "exp", _:
                return emit("log", y)
            case "log", _:
                return emit("exp", y)
            case "sqrt", _:
                return emit("*", y, y)
            case "logistic", _:
                return emit("log", emit("/", y, emit("-", ONE, y)))
            case "**", 0:
                return emit("**", y, emit("/", ONE, self.other))
            case "**", 1:
                return emit("/", emit("log", y), emit("log", self.other))
        raise ValueError(f"`{self.factor.kind}` has no inverse")

    def weigh_jacobian(self, emit: Emitter, x: Operand, y: Operand) -> None:
        """Adds the term log |dx / dy|. It is no number, and so leaves no weight, if f never gives y."""

        def log_size(value: Operand) -> Operand:
            return emit("log", emit("abs", value))

        term: Operand
        match self.factor.kind, self.place:
            case "+" | "-" | "negate", _:
                return
            case "*", _:
                term = emit("negate", log_size(self.other))
            case "/", 0:
                term = log_size(self.other)
            case "/", 1:
                term = log_size(emit("/", x, y))
            case "exp", _:
                term = emit("negate", x)
            case "log", _:
                term = y
            case "sqrt", _:
                term = emit("log", emit("*", real(2.0), y))
            case "logistic", _:
                term = emit("negate", emit("log", emit("*", y, emit("-", ONE, y))))
            case "**", 0:
                term = emit("-", log_size(emit("/", x, self.other)), emit("log", y))
            case "**", 1:
                term = emit("negate", emit("+", emit("log", y), log_size(emit("log", self.other))))
            case _:
                raise ValueError(f"`{self.factor.kind}` has no inverse")
        emit.effect("weigh", term)

    def preimage(self, emit: Emitter, interval: Interval) -> Interval:
        """An infinite end stays a constant where it can, since it then costs nothing."""
        kind = self.factor.kind
        if kind in ("exp", "sqrt", "logistic", "**"):
            interval = Interval(*(emit("max", end, ZERO) if end != ABOVE_ALL else end for end in interval))
        if kind == "logistic":
            interval = Interval(*(emit("min", end, ONE) for end in interval))
        rises = kind in ("+", "exp", "sqrt") or (kind, self.place) == ("-", 0)
        rises = rises or (kind in ("*", "/", "**") and self.other in self.positive)
        falls = kind == "negate" or (kind, self.place) == ("-", 1)

        def undone(end: Operand) -> Operand:
            if end not in (BELOW_ALL, ABOVE_ALL) or not (rises or falls):
                return self.inverse(emit, end)
            return ABOVE_ALL if (end == ABOVE_ALL) == rises else BELOW_ALL

        first, second = map(undone, interval)
        if falls:
            return Interval(second, first)
        if rises or kind in ("log", "logistic"):
            return Interval(first, second)
        # A multiplier of 0 makes each end infinite, and the interval the whole line or empty, as it should be.
        is_rising = emit(">", emit("/", ONE, self.other), ZERO)
        return Interval(emit("select", is_rising, first, second), emit("select", is_rising, second, first))
