"""Arithmetic and comparisons on staged values of every kind, done case by case.

`representation` has already refused what has no rule, so each operation here is known to be one of: arithmetic on known
values; a linear operation on forms; a comparison of a form with known bounds; the negation of an event; the scaling,
reciprocal or complement of a conjugate value; or under VMP a product of two forms.
"""

from collections.abc import Callable, Sequence
from functools import partial

from funfer.backends.binder import case_tables, conjugates, events, gated, linear_forms, quadratics
from funfer.backends.binder.conjugates import ConjugateValue
from funfer.backends.binder.events import Event
from funfer.backends.binder.linear_forms import Form
from funfer.backends.binder.representation import FORM, Representation
from funfer.backends.binder.writer import KNOWN_BOOL, BinderWriter, Staged
from funfer.backends.evaluator import known
from funfer.backends.evaluator.heap import HeapMemory, new_array, record, succeeded
from funfer.backends.llvm.values import Operand, Value, View
from funfer.backends.numerics.array_primitives import ArrayPrimitives
from funfer.backends.numerics.primitives import require_same_length
from funfer.compiler.ir import imp
from funfer.compiler.ir.primitives import ON_WHOLE_ARRAYS
from funfer.runtime.abi.binding import Ends

# A form that depends on more discrete variables than this becomes a variable of its own.
_MOST_SELECTORS = 4
_DEEPEST = 20  # sums within sums, each of which is a Python call


def operate(
    out: BinderWriter, op: str, operands: Sequence[Staged], representation: Representation, detail: Sequence[str] = ()
) -> Staged:
    if op == "array":
        items = [out.converted(item, representation.item) for item in operands]
        array = new_array(out.code, out.binding, len(items))
        for i, item in enumerate(items):
            array.items[i] = item.value.bits()
        return Staged(array.address, representation)
    if op in ON_WHOLE_ARRAYS:
        is_decided = not operands[0].representation.cased
        compute = partial(_on_whole_arrays, out, op, representation.leaf, is_decided)
        return out.in_cases([out.gathered(operand) for operand in operands], compute)
    return bounded(out, out.in_cases(operands, partial(_in_one_case, out, op, representation, detail)))


def _on_whole_arrays(out: BinderWriter, op: str, result: Representation, is_decided: bool, *arrays: Staged) -> Staged:
    on_arrays = ArrayPrimitives(out.code, HeapMemory(out.code, out.binding), out.check, is_decided)
    holds_reals = arrays[0].representation.type.base == "real"
    return Staged(on_arrays.compute(op, [array.value for array in arrays], holds_reals), result)


def bounded(out: BinderWriter, staged: Staged) -> Staged:
    """The same value, as one variable if it is a form that depends on too many discrete ones."""
    if staged.representation != FORM.table or out.is_variational:
        return staged
    table = out.code.cell(staged.value)
    with out.code.when(staged.table.count > _MOST_SELECTORS):
        table.value = case_tables.constant(out.code, out.binding, merge_cases(out, staged).value).address
    return Staged(table.value, staged.representation)


def merge_cases(out: BinderWriter, staged: Staged) -> Staged:
    if not staged.is_cased:
        return staged
    return Staged(
        succeeded(gated.merged(out.code, out.binding, staged.table, out.place.origin)), staged.representation.leaf
    )


def materialise(out: BinderWriter, staged: Staged, most_terms: int) -> Staged:
    def in_one_case(leaf: Staged) -> Staged:
        form = linear_forms.materialise(out.code, out.binding, View(Form, leaf.value), most_terms, out.place.origin)
        return Staged(succeeded(form), leaf.representation)

    return out.in_cases([staged], in_one_case)


def discretise(out: BinderWriter, event: Staged) -> Staged:
    """The event's outcome, as a discrete variable."""
    events_table = out.converted(event, event.representation.table).table
    truths = succeeded(gated.discretised(out.code, out.binding, events_table, out.place.origin))
    return Staged(truths, KNOWN_BOOL.table)


def _in_one_case(
    out: BinderWriter, op: str, result: Representation, detail: Sequence[str], *operands: Staged
) -> Staged:
    kinds = {operand.kind for operand in operands}
    has_cased_items = any(operand.representation.cased for operand in operands)
    if op == "item":
        array, position = operands
        return array.item(position.value)
    if op in ("sum", "dot") and has_cased_items:
        return _running_total(out, operands, result.table)
    if result.kind == "gaussian":
        if op in ("*", "dot") and kinds == {"gaussian"}:
            return Staged(quadratics.product(out, *map(built, operands)), result.leaf)
        return linear(out, op, operands)
    if op == "within":
        return _within(out, detail, *operands)
    if op == "length" or kinds == {"known"}:
        values = [operand.value for operand in operands]
        computed = known.compute(out.code, op, operands[0].representation.type, values, out.check, detail)
        return Staged(computed, Representation(result.type))
    if result.kind == "event":
        return Staged(_negated_event(out, op, operands), result.leaf)
    return Staged(_rescaled(out, op, *operands), result.leaf)


def _within(out: BinderWriter, comparisons: Sequence[str], x: Staged, lower: Staged, upper: Staged) -> Staged:
    below, above = comparisons
    ends = int(Ends.LOWER_INCLUDED if below == "<=" else 0) | int(Ends.UPPER_INCLUDED if above == "<=" else 0)
    if x.kind == "known":
        return Staged(events.contains(lower.value, upper.value, out.code.value(ends), x.value), KNOWN_BOOL)
    event = record(out.code, out.binding, Event, form=x.value, lower=lower.value, upper=upper.value, ends=ends)
    return Staged(event.address, Representation(imp.BOOL, "event"))


def _negated_event(out: BinderWriter, op: str, operands: Sequence[Staged]) -> Value:
    """`not e`, or `e = b` for a known b, which is `not e` if b is false."""
    [event] = (operand for operand in operands if operand.kind == "event")
    if op == "not":
        negate = out.code.value(True)
    else:
        [truth] = (operand for operand in operands if operand.kind == "known")
        negate = ~truth.value
    return succeeded(events.negated_if(out.code, out.binding, View(Event, event.value), negate))


def _running_total(out: BinderWriter, arrays: Sequence[Staged], representation: Representation) -> Staged:
    """A sum or a dot product of cased items is a chain of additions."""
    length = arrays[0].array.length
    if len(arrays) == 2:
        require_same_length(length, arrays[1].array.length, out.check)
    zero = Staged(out.code.value(0, known.TYPES[representation.type.base]), Representation(representation.type))
    total = out.code.cell(out.converted(zero, representation).value)
    for i in out.code.range(length):
        items = [array.item(i) for array in arrays]
        term = operate(out, "*", items, representation) if len(items) == 2 else items[0]
        total.value = operate(out, "+", [Staged(total.value, representation), term], representation).value
    return Staged(total.value, representation)


def _rescaled(out: BinderWriter, op: str, left: Staged, right: Staged) -> Value:
    """One side is known and the other conjugate. The representation records that dividing by it inverts it."""
    code, binding = out.code, out.binding
    value = View(ConjugateValue, (right if left.kind == "known" else left).value)
    if op == "-":  # 1 − p is a Beta's other component
        return conjugates.new_value(code, binding, conjugates.partner(code, binding, value.component), 1 - value.scale)
    a, b = (side.value if side.kind == "known" else value.scale for side in (left, right))
    return conjugates.new_value(code, binding, value.component, a * b if op == "*" else a / b)


class LazySum(Staged):
    """A form that is not built until it is needed. Most go straight into another form, and so are never built.

    `add_to(form, scale)` writes the code that adds this sum, times that scale, to the form last begun.
    """

    out: BinderWriter
    add_to: Callable[[View, Operand], None]
    depth: int

    def __init__(self, out: BinderWriter, add_to: Callable[[View, Operand], None], depth: int) -> None:
        self.__dict__.update(representation=FORM, out=out, add_to=add_to, depth=depth)

    @property
    def value(self) -> Value:
        form = linear_forms.begin(self.out.code, self.out.binding)
        self.add_to(form, 1.0)
        return form.address


def built(staged: Staged) -> Staged:
    return Staged(staged.value, staged.representation)


def linear(out: BinderWriter, op: str, operands: Sequence[Staged], noise: Operand | None = None) -> LazySum:
    """A linear operation, plus independent `noise` of that variance. Besides Imp's operations there is `copy`."""
    operands = [built(x) if isinstance(x, LazySum) and x.depth > _DEEPEST else x for x in operands]
    code, random, factor = out.code, operands[0], operands[-1]
    if op in ("*", "dot") and random.kind == "known":
        random, factor = factor, random
    if op == "dot":
        require_same_length(operands[0].array.length, operands[1].array.length, out.check)

    def add_to(form: View, scale: Operand) -> None:
        def add(term: Staged, weight: Operand = 1.0) -> None:
            if isinstance(term, LazySum):
                term.add_to(form, scale * weight)
            elif term.kind == "known":
                form.offset += scale * weight * term.value
            else:
                linear_forms.include(code, out.binding, form, term.value, scale * weight)

        if noise is not None:
            form.noise += scale * (scale * noise)
        match op:
            case "+" | "-":
                add(operands[0])
                add(operands[1], 1.0 if op == "+" else -1.0)
            case "copy" | "negate":
                add(random, 1.0 if op == "copy" else -1.0)
            case "*" | "/":
                add(random, factor.value if op == "*" else 1.0 / factor.value)
            case "sum" | "dot":
                for i in code.range(random.array.length):
                    add(random.item(i), factor.item(i).value if op == "dot" else 1.0)
            case _:
                raise ValueError(f"`{op}` is not linear")

    return LazySum(out, add_to, 1 + max((x.depth for x in operands if isinstance(x, LazySum)), default=0))
