"""The meanings of single statements: operations, draws and observations, with the errors that they can raise."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Literal, TypeAlias

from funfer.backends.reference import array_primitives, distributions
from funfer.backends.reference.control import Meaning, Operand, add, lookup, reader
from funfer.backends.reference.measure import (
    Measure,
    Run,
    Transformer,
    choose,
    compose,
    extend,
    gather,
    observe,
    settle,
)
from funfer.backends.reference.terms import NEVER, Term, Value, apply, compound, dot, parts, scalars, total
from funfer.compiler.ir import imp, primitives
from funfer.runtime.errors import did_you_mean
from funfer.runtime.schema import absent_position

# Whether constants and data alone decide a parameter, which makes a bad one an error and not a weight of zero.
Decided: TypeAlias = Literal["known", "random", "unsure"]


def compute(target: Hashable, operands: Sequence[Operand], function: Callable[..., Value]) -> Meaning:
    """A function of the operands' values that cannot fail."""
    transformer = add([target], lambda state: [function(*(lookup(operand, state) for operand in operands))])
    return Meaning(transformer, frozenset(operands), (target,))


def assign(target: Hashable, base: str, op: str, operands: Sequence[Operand], detail: Sequence[str] = ()) -> Meaning:
    """An operation of `imp.Assign`, whose result has that base type."""

    def each(measure: Measure) -> Measure:
        results = ((run, _result(run, base, op, [lookup(x, run.state) for x in operands], detail)) for run in measure)
        return [run._replace(state={**run.state, target: value}) for run, value in results if value is not None]

    if op == "item":
        array, position = operands
        transformer = choose(reader(position), lambda i: lambda measure: _items(measure, target, array, i))
    elif op == "table":
        table = imp.Table.of(detail)
        transformer = _row(target, table.rows, list(zip(operands, table.sizes, strict=True)))
    elif op in ("array", "length", "same_length", "="):
        transformer = each
    else:
        transformer = compose(settle(*map(reader, operands)), each)
    return Meaning(transformer, frozenset(operands), (target,))


def on_whole_arrays(target: Hashable, op: str, operands: Sequence[Operand], decided: Decided) -> Meaning:
    """One of `primitives.ON_WHOLE_ARRAYS`. `decided` is about its first operand."""

    def each(measure: Measure) -> Measure:
        results = (
            (run, _of_arrays(run, op, [parts(lookup(x, run.state)) for x in operands], decided)) for run in measure
        )
        return [run._replace(state={**run.state, target: value}) for run, value in results if value is not None]

    return Meaning(compose(settle(*map(reader, operands)), each), frozenset(operands), (target,))


def _of_arrays(run: Run, op: str, arrays: Sequence[Sequence[Value]], decided: Decided) -> Value | None:
    first, n = arrays[0], len(arrays[0])
    if op == "logsumexp":
        run.evaluation.spend(n)
        return array_primitives.log_sum_exp(first)
    if op == "argsort":
        run.evaluation.spend(n * n if any(isinstance(key, Term) for key in first) else n // 4)
        return compound(array_primitives.argsort(first))
    if not insist(run, len(arrays[-1]) == n, primitives.WRONG_RIGHT_SIDE.format(found=n, limit=len(arrays[-1]))):
        return None
    matrix = [parts(row) for row in first]
    if not all(insist(run, len(row) == n, primitives.NOT_SQUARE.format(found=n, limit=len(row))) for row in matrix):
        return None
    run.evaluation.spend(n**4 if op == "invert" else n**3)
    if op == "solve":
        entries, exists = array_primitives.solve(matrix, arrays[1])
    else:
        rows, exists = {"cholesky": array_primitives.cholesky, "invert": array_primitives.invert}[op](matrix)
        entries = list(map(compound, rows))
    run.evaluation.met_bad_parameter |= decided == "unsure" and exists is False
    complaint = primitives.NOT_POSITIVE_DEFINITE if op == "cholesky" else primitives.SINGULAR
    return compound(entries) if decided != "known" or insist(run, exists, complaint) else None


def condition(operand: Operand, base: str) -> Meaning:
    """`observe`."""
    read = reader(operand)
    transformer = observe((lambda state: apply("=", read(state), 0)) if base == "int" else read, base == "real")
    return Meaning(transformer, frozenset([operand]), ())


def require(operand: Operand, allowed: str, what: str, decided: Decided) -> Meaning:
    def within(run: Run) -> Run:
        for x in scalars(lookup(operand, run.state)):
            holds = distributions.in_range(x, allowed)
            if holds is not True:
                run = _allow(run, holds, f"{what} must be {distributions.RANGE_WORDS[allowed]}, but is {x}", decided)
        return run

    transformer = compose(settle(reader(operand)), lambda measure: gather(map(within, measure)))
    return Meaning(transformer, frozenset([operand]), ())


def draw(target: Hashable, family: str, spelling: str, operands: Sequence[Operand], decided: Decided) -> Meaning:
    """`sample`, where each parameter has been required to lie in its range."""

    def allowed(run: Run) -> Run:
        for holds, words in distributions.joint_conditions(family, [lookup(x, run.state) for x in operands]):
            run = _allow(run, holds, f"in `{family}`, {words}", decided)
            if run.log_weight == NEVER:
                break
        return run

    def kernel(run: Run, serials: Iterator[int]) -> list[tuple[Value, Value]]:
        return distributions.outcomes(family, spelling, [lookup(x, run.state) for x in operands], serials)

    def weigh(measure: Measure) -> Measure:
        for run in measure if family in ("MultivariateGaussian", "Wishart") else ():
            run.evaluation.spend(len(parts(lookup(operands[-1], run.state))) ** 3)
        return gather(map(allowed, measure))

    transformer = compose(settle(*map(reader, operands)), weigh, extend(target, kernel))
    return Meaning(transformer, frozenset(operands), (target,))


def decided_by(operands: Sequence[imp.Operand], random: frozenset[imp.Location]) -> Decided:
    return "known" if random.isdisjoint(operands) else "random"


def insist(run: Run, holds: Value, message: str) -> bool:
    """Raises the error if the condition fails with positive probability. Otherwise says whether the run can go on."""
    if holds is not True:
        fails = apply("indicator", apply("not", holds))
        # The condition alone is tried first, since the weight may be a large term.
        if all(run.evaluation.are_live([log_weight])[0] for log_weight in (fails, run.times(fails).log_weight)):
            raise run.evaluation.fault(message)
    return holds is not False


def same_length(run: Run, first: Value, second: Value) -> bool:
    message = f"these arrays must be of one length, but have {first} and {second} items"
    return insist(run, first == second, message)


def _allow(run: Run, holds: Value, message: str, decided: Decided) -> Run:
    if holds is False:
        if decided == "known":
            insist(run, holds, message)
        run.evaluation.refuse_for_query("parameter out of range")
        run.evaluation.met_bad_parameter |= decided == "unsure"
        run.evaluation.losses.append((run.evaluation.span, run.log_weight, NEVER))
    return run.where(holds)


def _items(measure: Measure, target: Hashable, array: Operand, i: int) -> Measure:
    arrays = ((run, parts(lookup(array, run.state))) for run in measure)
    return [run._replace(state={**run.state, target: a[i]}) for run, a in arrays if _is_inside(run, i, len(a))]


def _row(target: Hashable, rows: Sequence[Sequence[float]], pickers: Sequence[tuple[Operand, int]]) -> Transformer:
    if not pickers:
        return add([target], lambda _: [compound(rows[0])])
    (first, size), *rest = pickers
    return choose(reader(first), lambda i: _row(target, rows[i::size], rest))


def _is_inside(run: Run, i: Value, length: Value) -> bool:
    holds = apply("and", apply(">=", i, 0), apply("<", i, length))
    position = "a random position" if isinstance(i, Term) else f"position {i}"
    return insist(run, holds, f"{position} is outside an array of {length} items")


def _result(run: Run, base: str, op: str, values: Sequence[Value], detail: Sequence[str]) -> Value | None:
    """`None` where the operation fails in a run of weight zero."""
    match op, values:
        case "array", _:
            return compound(values)
        case "length", [array]:
            return len(parts(array))
        case "log_density", _:
            return distributions.log_density(detail[0], detail[-1], *values)
        case "log_mass", _:
            return distributions.log_mass_between(detail[0], detail[-1], *values)
        case "size", _:
            return len(run.evaluation.data.members[detail[0]])
        case "label", _:
            members = run.evaluation.data.members[detail[0]]
            if detail[1] not in members:
                if imp.MAY_BE_ABSENT in detail[2:]:
                    return absent_position(detail[1])
                message = f'the data has no `{detail[0]}` called "{detail[1]}"'
                raise run.evaluation.fault(message, did_you_mean(detail[1], members))
            return members.index(detail[1])
        case "position", [i, length]:
            return i if _is_inside(run, i, length) else None
        case "same_length", [first, second]:
            return first if same_length(run, first, second) else None
        case "sum", [array]:
            run.evaluation.spend(len(parts(array)) // 4)
            return total(parts(array), 0.0 if base == "real" else 0)
        case "dot", [left, right]:
            run.evaluation.spend(len(parts(left)) // 2)
            return dot(parts(left), parts(right)) if same_length(run, len(parts(left)), len(parts(right))) else None
        case "/" | "%", [_, divisor] if base == "int":
            if not insist(run, apply("not", apply("=", divisor, 0)), "this divides an integer by zero"):
                return None
        case "int", [x]:
            found = "a random real" if isinstance(x, Term) else x
            if not insist(run, apply("<", apply("abs", x), 2.0**63), f"{found} cannot be made an integer"):
                return None
    return apply(op, *values)
