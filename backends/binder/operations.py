"""Operations on values of every kind, done case by case."""

from collections.abc import Callable, Sequence
from functools import partial

from funfer.backends.binder import case_tables, conjugates, events, gated, linear_forms, quadratics
from funfer.backends.binder.conjugates import Share
from funfer.backends.binder.events import Event
from funfer.backends.binder.linear_forms import Form
from funfer.backends.binder.representation import FORM, Representation
from funfer.backends.binder.writer import Held, Writer
from funfer.backends.evaluator import known
from funfer.backends.evaluator.heap import new_array, record, succeeded
from funfer.backends.llvm.values import Operand, Value, View
from funfer.backends.numerics.primitives import require_same_length
from funfer.compiler.ir import imp

# A form that depends on more discrete variables than this becomes a variable of its own.
_MOST_SELECTORS = 4
_DEEPEST = 20  # sums within sums, each of which is a Python call


def operate(out: Writer, op: str, operands: Sequence[Held], shape: Representation, detail: Sequence[str] = ()) -> Held:
    if op == "array":
        items = [out.as_shape(item, shape.item) for item in operands]
        array = new_array(out.code, out.binding, len(items))
        for i, item in enumerate(items):
            array.items[i] = item.value.bits()
        return Held(array.address, shape)
    return bounded(out, out.in_cases(operands, partial(_in_one_case, out, op, shape, detail)))


def bounded(out: Writer, held: Held) -> Held:
    if held.shape != FORM.table or out.is_variational:
        return held
    table = out.code.cell(held.value)
    with out.code.when(held.table.count > _MOST_SELECTORS):
        table.value = case_tables.constant(out.code, out.binding, unite(out, held).value).address
    return Held(table.value, held.shape)


def unite(out: Writer, held: Held) -> Held:
    if not held.shape.is_cased:
        return held
    return Held(succeeded(gated.united(out.code, out.binding, held.table, out.place.origin)), held.shape.leaf)


def settle(out: Writer, held: Held, most_terms: int) -> Held:
    def in_one_case(leaf: Held) -> Held:
        form = linear_forms.settle(out.code, out.binding, View(Form, leaf.value), most_terms, out.place.origin)
        return Held(succeeded(form), leaf.shape)

    return out.in_cases([held], in_one_case)


def discretise(out: Writer, held: Held) -> Held:
    table = out.as_shape(held, held.shape.table).table
    return Held(
        succeeded(gated.discretised(out.code, out.binding, table, out.place.origin)), Representation(imp.BOOL).table
    )


def _in_one_case(out: Writer, op: str, shape: Representation, detail: Sequence[str], *operands: Held) -> Held:
    representations = {operand.shape.kind for operand in operands}
    is_product = op in ("*", "dot") and representations == {"gaussian"}
    if op != "item" and shape.kind == "gaussian" and not any(operand.shape.cased for operand in operands):
        return (
            Held(quadratics.product(out, *map(built, operands)), shape.leaf)
            if is_product
            else linear(out, op, operands)
        )
    values = [operand.value for operand in operands]
    if op == "item":
        return operands[0].item(values[1])
    if op in ("sum", "dot") and any(operand.shape.cased for operand in operands):
        return _running_total(out, operands, shape.table)
    if op == "within":
        ends = sum(bit for bit, strictness in zip((1, 2), detail, strict=True) if strictness == "<=")
        if representations == {"known"}:
            return Held(
                events.contains(values[1], values[2], out.code.value(ends), values[0]), Representation(imp.BOOL)
            )
        event = record(out.code, out.binding, Event, form=values[0], lower=values[1], upper=values[2], ends=ends)
        return Held(event.address, Representation(imp.BOOL, "event"))
    if op == "length" or representations == {"known"}:
        return Held(known.compute(out.code, op, operands[0].shape.type, values, out.check), Representation(shape.type))
    random = 0 if operands[0].shape.kind != "known" else 1
    if shape.kind == "event":
        negate = ~values[1 - random] if op == "=" else out.code.value(True)
        return Held(
            succeeded(events.negated_if(out.code, out.binding, View(Event, values[random]), negate)), shape.leaf
        )
    return Held(_rescaled(out, op, View(Share, values[random]), values[1 - random], random), shape.leaf)


def _running_total(out: Writer, arrays: Sequence[Held], shape: Representation) -> Held:
    """A sum or a dot product of cased items is a chain of additions."""
    length = arrays[0].array.length
    if len(arrays) == 2:
        require_same_length(length, arrays[1].array.length, out.check)
    zero = Held(out.code.value(0, known.TYPES[shape.type.base]), Representation(shape.type))
    total = out.code.cell(out.as_shape(zero, shape).value)
    for i in out.code.range(length):
        items = [array.item(i) for array in arrays]
        term = operate(out, "*", items, shape) if len(items) == 2 else items[0]
        total.value = operate(out, "+", [Held(total.value, shape), term], shape).value
    return Held(total.value, shape)


def _rescaled(out: Writer, op: str, share: View, other: Value, position: int) -> Value:
    """`position` is the share's among the operands."""
    if op == "-":
        return conjugates.share(
            out.code, out.binding, conjugates.partner(out.code, out.binding, share.component), 1 - share.scale
        )
    scale = other * share.scale if op == "*" else other / share.scale if position else share.scale / other
    return conjugates.share(out.code, out.binding, share.component, scale)


class Sum(Held):
    """A form that is not built until it is needed. Most go straight into another form, and so are never built."""

    out: Writer
    add_to: Callable[[View, Operand], None]
    depth: int

    def __init__(self, out: Writer, add_to: Callable[[View, Operand], None], depth: int) -> None:
        self.__dict__.update(shape=FORM, out=out, add_to=add_to, depth=depth)

    @property
    def value(self) -> Value:
        form = linear_forms.begin(self.out.code, self.out.binding)
        self.add_to(form, 1.0)
        return form.address


def built(held: Held) -> Held:
    return Held(held.value, held.shape)


def linear(out: Writer, op: str, operands: Sequence[Held], noise: Operand | None = None) -> Sum:
    operands = [built(x) if isinstance(x, Sum) and x.depth > _DEEPEST else x for x in operands]
    code, random, factor = out.code, operands[0], operands[-1]
    if op in ("*", "dot") and random.shape.kind == "known":
        random, factor = factor, random
    if op == "dot":
        require_same_length(operands[0].array.length, operands[1].array.length, out.check)

    def add_to(form: View, scale: Operand) -> None:
        def add(term: Held, weight: Operand = 1.0) -> None:
            if isinstance(term, Sum):
                term.add_to(form, scale * weight)
            elif term.shape.kind == "known":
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

    return Sum(out, add_to, 1 + max((x.depth for x in operands if isinstance(x, Sum)), default=0))
