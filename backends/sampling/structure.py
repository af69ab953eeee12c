"""What is done to a value part by part, as its type directs: comparing, hashing, observing and reporting it."""

from collections.abc import Callable, Iterator, Mapping

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.values import BOOL, INT, REAL, Operand, Type, Value, View
from funfer.backends.numerics.primitives import require_same_length
from funfer.backends.sampling import delayed, inversion
from funfer.backends.sampling.fault_sites import UNEQUAL
from funfer.backends.sampling.machine import (
    Drawable,
    NativeClosure,
    RunStatus,
    descend,
    go_on,
    keep_if,
    length,
    new_array,
    require,
    spend,
    stop,
    words,
)
from funfer.compiler.ir import types


def native(type: types.Type) -> Type:
    return REAL if type == types.REAL else BOOL if type == types.BOOL else INT


class Structure:
    """Values are words. If the program `is_delaying` its draws, a real may be a box."""

    def __init__(self, variants: Mapping[str, types.Cases], is_delaying: bool) -> None:
        self._variants, self.is_delaying = variants, is_delaying
        self._numbers: dict[types.Type, int] = {}

    def number(self, code: Code, m: View, x: Value) -> Value:
        return delayed.number(code, m, x) if self.is_delaying else x.bits(REAL)

    def with_reals(self, code: Code, m: View, word: Value, type: types.Type, change: Callable[[Value], Value]) -> Value:
        """A copy of a real, or of an array or a matrix of them."""
        if not isinstance(type, types.Array):
            return change(word.bits(REAL)) if type == types.REAL else word
        copy = new_array(code, m, length(word))
        for i in code.range(length(word)):
            copy[i + 1] = self.with_reals(code, m, words(word)[i + 1], type.item, change).bits()
        return copy.address

    def equal(self, code: Code, m: View, type: types.Type, a: Value, b: Value, fault_site: Operand) -> Value:
        def body(code: Code, m: View, fault_site: Value, a: Value, b: Value) -> int:
            if isinstance(type, types.Array | types.Variant):
                code.leave_if(words(a)[0] != words(b)[0])
            for part, at in self._parts(code, m, type, a, fault_site):
                code.leave_if(~self.equal(code, m, part, words(a)[at], words(b)[at], fault_site))
            return 1

        if type == types.REAL:
            return self.number(code, m, a) == self.number(code, m, b)
        if isinstance(type, types.Base | types.Index):
            return code.value(True) if type == types.UNIT else a.bits() == b.bits()
        return self._routine(code, "equal", type, body, m, fault_site, a, b) != 0

    def hash(self, code: Code, m: View, type: types.Type, hashed: Value, word: Value, fault_site: Operand) -> Value:
        def body(code: Code, m: View, fault_site: Value, start: Value, word: Value) -> Value:
            so_far = code.cell(mix(start, words(word)[0]) if isinstance(type, types.Array | types.Variant) else start)
            for part, at in self._parts(code, m, type, word, fault_site):
                so_far.value = self.hash(code, m, part, so_far.value, words(word)[at], fault_site)
            return so_far.value

        match type:
            case types.Base("unit"):
                return hashed
            case types.Base("real"):
                return mix(hashed, (self.number(code, m, word) + 0.0).bits())
            case types.Base() | types.Index():
                return mix(hashed, word.bits())
            case types.Dist() | types.Function() | types.Lazy():
                closure = View(Drawable, word).draw if isinstance(type, types.Dist) else word
                return mix(hashed, go_on(code, m, code.call(View(NativeClosure, closure).hasher, m, closure)))
        return self._routine(code, "hash", type, body, m, fault_site, hashed, word)

    def observe(
        self, code: Code, m: View, type: types.Type, a: Value, b: Value, place: Value, fault_site: Operand
    ) -> None:
        """`fault_site` is the first of those that `FaultSites.observation` makes."""

        def body(code: Code, m: View, fault_site: Value, a: Value, b: Value, place: Value) -> None:
            def check(holds: Value, complaint: str, found: Operand = 0, limit: Operand = 0) -> None:
                with code.when(~holds):
                    stop(code, m, RunStatus.FAULT, fault_site + UNEQUAL, found, limit)

            if isinstance(type, types.Array):
                require_same_length(length(a), length(b), check)
            elif isinstance(type, types.Variant):
                keep_if(code, m, words(a)[0] == words(b)[0], fault_site)
            for part, at in self._parts(code, m, type, a, fault_site):
                self.observe(code, m, part, words(a)[at], words(b)[at], mix(place, at), fault_site)

        if type == types.REAL and self.is_delaying:
            go_on(
                code,
                m,
                inversion.observe_zero(
                    code, m, delayed.operate(code, m, "-", a, b).bits(), place, code.value(fault_site)
                ),
            )
        elif isinstance(type, types.Base | types.Index):
            keep_if(code, m, self.equal(code, m, type, a, b, fault_site), fault_site)
            m.context.atoms += int(type == types.REAL)
        else:
            self._routine(code, "observe", type, body, m, fault_site, a, b, place)

    def write(self, code: Code, m: View, type: types.Type, word: Value, fault_site: Operand) -> None:
        """Appends to the output's `texts` the words that `shapes.spell` reads."""

        def body(code: Code, m: View, fault_site: Value, word: Value) -> None:
            if isinstance(type, types.Array | types.Variant):
                self.write(code, m, types.INT, words(word)[0], fault_site)
            for part, at in self._parts(code, m, type, word, fault_site):
                self.write(code, m, part, words(word)[at], fault_site)

        if not isinstance(type, types.Base | types.Index):
            self._routine(code, "write", type, body, m, fault_site, word)
        elif type != types.UNIT:
            output = m.output
            require(code, m, output.texts_used < output.room, RunStatus.NO_OUTPUT)
            output.texts[output.texts_used] = (self.number(code, m, word) if type == types.REAL else word).bits()
            output.texts_used += 1

    def _parts(
        self, code: Code, m: View, type: types.Type, word: Value, fault_site: Value
    ) -> Iterator[tuple[types.Type, Operand]]:
        """Each part's type and position. The caller's code runs for the parts that this value has."""
        match type:
            case types.Array(item):
                spend(code, m, length(word), fault_site)
                for i in code.range(length(word)):
                    yield item, i + 1
            case types.Variant():
                descend(code, m, fault_site)
                for case, (_, payload) in enumerate(types.cases(type, self._variants)):
                    if payload is not None:
                        with code.when(words(word)[0] == case):
                            yield payload, 1
            case _:
                yield from ((part, at) for at, part in enumerate(types.components(type)))

    def _routine(
        self, code: Code, verb: str, type: types.Type, body: Callable[..., Operand | None], m: View, *rest: Operand
    ) -> Value:
        number = self._numbers.setdefault(type, len(self._numbers))
        return go_on(code, m, code.routine(f"{verb}.{number}", body, m, *rest))
