"""Running a model's binder on the data, and putting its faults into words.

The binder allocates nothing. It is given a guess at the room that it needs, and stops with a fault when some table is
full. That table is then enlarged, and the binder starts again.
"""

import os
import struct
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from funfer.runtime.abi import LANES, Buffer, records
from funfer.runtime.abi.binding import PARAMETERS, BindFault, Binding, FailedCheck, FormTable
from funfer.runtime.abi.density import Setup
from funfer.runtime.abi.discrete import MOST_CASES
from funfer.runtime.abi.forward import ForwardRun
from funfer.runtime.abi.plan import Origin, Plan, ResultSpec
from funfer.runtime.errors import (
    Beyond,
    CompileError,
    CostlyResults,
    DataError,
    FunferError,
    InferenceError,
    did_you_mean,
    impossible,
)
from funfer.runtime.jit import Kernel
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, address
from funfer.runtime.schema import Data, position_of

_MOST_IDS = 2**31 - 1
_GROWTH = 4
_MOST_BYTES_KEPT = 2**20  # of the heap, once it is bound
_SMALL_DATA = 2000  # values
_WIDE_HEAP, _WORDS_PER_ITEM = 2**22, 256
_MOST_ROWS_GUESSED = 250_000  # their heap is not yet wide
_OUT_OF_ROOM = BindFault.HEAP_FULL, BindFault.VARIABLES_FULL, BindFault.TABLE_FULL, BindFault.BUFFER_FULL
_OF_A_RUN = BindFault.CHECK_FAILED, BindFault.IMPOSSIBLE, BindFault.NOT_FINITE  # these count only if a run gets there
_WITHOUT_A_RULE: dict[int, str] = {
    BindFault.RANDOM_LENGTH: "an array whose length is random",
    BindFault.NO_NOISE: "an observation without noise",
    BindFault.FIXED_WEIGHTS: "a mixture with some weights drawn and some fixed",
}


def is_small(data: Data) -> bool:
    """Whether binding it is not worth an optimised binder."""
    return sum([len(column.values) for columns in data.columns.values() for column in columns]) < _SMALL_DATA


class Binders(Library):
    """A model's binder, compiled quickly for small data and well for large."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(lambda _: plan.binder, quick=["small"])

    def for_data(self, data: Data) -> Kernel:
        return self["small" if is_small(data) else "large"]


def bind(
    binder: Kernel,
    plan: Plan,
    data: Data,
    reach: float,
    blame_first_fault: Callable[[Binding], bool],
    used: Binding | None = None,
    records_keys: bool = False,
) -> Binding:
    """Guesses the room needed, and starts again with more whenever something fills. Untouched room costs no memory.

    A `used` binding is written over, if it has room enough. `blame_first_fault` may change a fault of the model into
    an earlier one, or return `False` to have the binder run again.
    """
    words = input_words(plan, plan.lookups, data)
    if used:
        used.inputs[:], used.reach, used.records_keys = words, reach, records_keys
        if binder(used):
            return used
    rows = 256 + max((len(column.values) for name in plan.inputs for column in data.columns[name]), default=0)
    binding = Binding(inputs=np.array(words, np.int64), reach=reach, records_keys=records_keys)
    binding.results = np.empty(sum(len(result.axes) + 1 for result in plan.results), np.int64)
    _make_room(binding, plan, rows)
    is_first_guess = True
    while not binder(binding):
        if is_first_guess and binding.fault in _OUT_OF_ROOM and (count := _largest_count(plan, data)) > rows:
            _make_room(binding, plan, 256 + count)
        elif binding.fault not in _OF_A_RUN or blame_first_fault(binding):
            _enlarge_or_raise(binding, plan, data)
        is_first_guess = False
    _release_heap(binding, plan)
    return binding


def _make_room(binding: Binding, plan: Plan, rows: int) -> None:
    _make_heap(binding, 16 * rows)
    _make_variables(binding, min(2 * rows, _MOST_IDS // 2))
    for name, kind in Binding.fields.items():
        if kind is FormTable and name in plan.tables:
            _make_table(binding, name, rows, 4 * rows)
        elif kind is Buffer:
            _make_buffer(binding, name, 32 * rows if name in plan.tables else 0)


def _largest_count(plan: Plan, data: Data) -> int:
    """A second guess at the rows: the members of an index, or a single integer such as the number of players."""
    singles = [column.values for name in plan.inputs for column in data.columns[name] if len(column.values) == 1]
    counts = [int(values[0]) for values in singles if values.dtype.kind == "i"]
    counts += [len(members) for members in data.members.values()]
    return max((count for count in counts if count <= _MOST_ROWS_GUESSED), default=0)


def _release_heap(binding: Binding, plan: Plan) -> None:
    """Gives back the memory of a large heap before the fit needs its own. Only the arrays of the results are kept.

    The records of nonlinear sites and of mixtures may hold addresses, so their models keep the whole heap.
    """
    is_large = binding.top - address(binding.heap) > _MOST_BYTES_KEPT
    if not is_large or plan.rules or plan.engine != "ep":
        return
    is_queried = [result.kind in ("gaussian", "event") for result in plan.results]
    count = sum(len(result.axes) + 1 for result in plan.results) - sum(is_queried)
    arrays = [heap_array(binding, at) for at in binding.results[:count].tolist()]
    _make_heap(binding, len(binding.heap) - 2)
    binding.slot = np.empty_like(binding.slot)
    base, at = address(binding.heap), 0
    for place, items in enumerate(arrays):
        binding.results[place] = base + 8 * at
        binding.heap[at : at + 2] = len(items), base + 8 * (at + 2)
        binding.heap[at + 2 :][: len(items)] = items
        at += 2 + len(items)
    binding.top = base + 8 * at


def column_words(inputs: Sequence[str], lookups: Sequence[tuple[str, ...]], data: Data) -> list[int]:
    columns = [column for name in inputs for column in data.columns[name]]
    words = [address(array) for column in columns for array in (column.values, *column.offsets)]
    return words + [_look_up(data, *lookup) for lookup in lookups]


def input_words(plan: Plan, lookups: Sequence[tuple[str, ...]], data: Data) -> list[int]:
    """As `Plan` describes them."""
    return column_words(plan.inputs, lookups, data) + [
        group.inputs[0] not in data.absent for group in plan.split.groups
    ]


def heap_array(binding: Binding, at: int) -> Ints:
    """A copy of the array whose record has that address."""
    base = binding.end - 8 * (len(binding.heap) - 2)
    length, items = binding.heap[(at - base) // 8 :][:2].tolist()
    return binding.heap[(items - base) // 8 :][:length].copy()


def result_words(plan: Plan, binding: Binding) -> Iterator[tuple[ResultSpec, tuple[Ints, ...], Ints]]:
    """Each result's offsets and words, where every result has words."""
    arrays = (heap_array(binding, at) for at in binding.results.tolist())
    for result in plan.results:
        yield result, tuple(next(arrays) for _ in result.axes), next(arrays)


def complaint(binding: Binding, plan: Plan, data: Data, number: int) -> FunferError:
    """The error for the failed check of that number."""
    binding.fault = BindFault.CHECK_FAILED
    failed = records(binding.failed_checks, FailedCheck)[number]
    for name in FailedCheck.fields:
        setattr(binding, name, int(failed[name]))
    return _error(binding, plan, data)


def _look_up(data: Data, index: str, label: str | None = None) -> int:
    members = data.members[index]
    return len(members) if label is None else position_of(label, members)


def _make_heap(binding: Binding, words: int) -> None:
    binding.heap = np.empty(words + 2, np.int64)
    binding.end = address(binding.heap) + 8 * words


def _make_variables(binding: Binding, room: int) -> None:
    binding.variable_room, binding.prior, binding.slot = room, np.empty(room), np.empty(room, np.int32)
    binding.prior_size = np.empty(room)
    binding.prior[0] = 1.0


def _make_buffer(binding: Binding, name: str, room: int) -> None:
    setattr(binding, name, Buffer(room=room, items=np.empty(room, np.int64)))


def _make_table(binding: Binding, name: str, rows: int, terms: int) -> None:
    table = FormTable(
        room=rows,
        term_room=terms,
        start=np.empty(rows + 1, np.int64),
        variable=np.empty(terms, np.int32),
        coefficient=np.empty(terms),
        parameter=np.empty((rows + LANES) * len(PARAMETERS[name])),
        origin=np.empty(rows, np.int32),
    )
    table.start[0] = 0
    setattr(binding, name, table)
    if name == "constraint":
        binding.buckets, binding.has_buckets = np.zeros(2 * rows, np.int32), 0


def _enlarge_or_raise(binding: Binding, plan: Plan, data: Data) -> None:
    """Makes more of the room that ran out, or raises the fault."""
    match binding.fault:
        case BindFault.HEAP_FULL:
            _refuse_wide_results(binding, plan, data)
            _make_heap(binding, affordable(len(binding.heap), binding.found, bytes_each=8))
        case BindFault.VARIABLES_FULL:
            _make_variables(binding, affordable(binding.variable_room, 1, bytes_each=64, most=_MOST_IDS // 2))
            _make_room_for_chains(binding)
        case BindFault.TABLE_FULL:
            _enlarge_table(binding, _name_of_full(binding, plan))
        case BindFault.BUFFER_FULL:
            name = _name_of_full(binding, plan)
            _make_buffer(binding, name, affordable(getattr(binding, name).room, binding.limit, bytes_each=48))
        case _:
            raise _error(binding, plan, data)


def _make_room_for_chains(binding: Binding) -> None:
    """Where most variables are linked, the links grow with them. Enlarging both at once spares a new start."""
    links = binding.link
    if 2 * links.count > binding.variables and links.room < binding.variable_room:
        terms_each = -(-int(links.start[links.count]) // links.count)
        terms = min(terms_each * binding.variable_room, _memory() // 28)
        _make_table(binding, "link", binding.variable_room, max(terms, links.term_room))


def _refuse_wide_results(binding: Binding, plan: Plan, data: Data) -> None:
    """If each of n results is a form with n terms, such as an effect less the average, draws cost far less."""
    values = sum(len(column.values) for columns in data.columns.values() for column in columns)
    most_words = _WIDE_HEAP + _WORDS_PER_ITEM * (values + binding.variables)
    if plan.computes_results and len(binding.heap) > most_words and not binding.records_keys:
        raise CostlyResults("the results of this model are too large to be kept as linear forms")


def _name_of_full(binding: Binding, plan: Plan) -> str:
    return next(name for name in plan.tables if getattr(binding, name).address == binding.found)


def _enlarge_table(binding: Binding, name: str) -> None:
    """It gets more terms if those ran out, or if they would at the rate so far once it has more rows."""
    table = getattr(binding, name)
    lacks_rows = table.count == table.room
    rows = affordable(table.room, 1, bytes_each=64, most=_MOST_IDS) if lacks_rows else table.room
    lacks_terms = not lacks_rows or table.start[table.count] * rows > table.term_room * table.count
    terms = affordable(table.term_room, 1, bytes_each=28) if lacks_terms else table.term_room
    _make_table(binding, name, rows, terms)


def affordable(room: int, more: int, bytes_each: int, most: int = 2**62) -> int:
    """A larger room. `bytes_each` includes what inference will need for each item, beyond the binding itself."""
    most = min(most, _memory() // bytes_each)
    if room + more > most:
        hint = "look for an array or a loop that is far larger than intended"
        raise InferenceError("with this data the model needs more memory than the machine has", hint=hint)
    return min(most, _GROWTH * room + more)


def _memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * 3 // 4
    except (AttributeError, ValueError):
        return 2**35


def _error(binding: Binding, plan: Plan, data: Data) -> FunferError:
    origin: Origin = plan.origins[binding.origin]
    if binding.fault == BindFault.IMPOSSIBLE:
        return impossible(origin.span, _place(origin, binding.row, data))
    if binding.fault == BindFault.TOO_MANY_CASES:
        return plan.too_costly(f"`{plan.engine}` would have to list more than {MOST_CASES:,} cases here", origin.span)
    if binding.fault in _WITHOUT_A_RULE:
        return Beyond(f"`{plan.engine}` has no rule for {_WITHOUT_A_RULE[binding.fault]}", origin.span)
    return failed_check(binding, plan.origins, plan.lookups, data)


def failed_check(
    binding: Binding | ForwardRun | Setup, origins: Sequence[Origin], lookups: Sequence[tuple[str, ...]], data: Data
) -> FunferError:
    """The error for a fault of the model or the data."""
    origin, hint = origins[binding.origin], None
    if binding.fault == BindFault.NOT_FINITE:
        message = "a value here is not a finite number"
        hint = "look for a division by zero, an overflow, or the `log` or `sqrt` of a negative number"
    elif origin.complaint:
        found = struct.unpack("d", struct.pack("q", binding.found))[0] if origin.real else binding.found
        message = origin.complaint.format(found=found, limit=binding.limit)
    else:
        index, label = lookups[binding.found]
        message = f'the data has no `{index}` called "{label}"'
        return DataError(message, origin.span, did_you_mean(label, data.members[index]))
    if origin.column:
        message += f" (from `{origin.column}`)"
    kind = DataError if origin.from_data else CompileError
    error = kind(message, origin.span, hint, _place(origin, binding.row, data))
    error.is_weightless = binding.fault == BindFault.NOT_FINITE or origin.is_of_parameter
    return error


def _place(origin: Origin, row: int, data: Data) -> str | None:
    return data.place(origin.input, None if row < 0 else row) if origin.input else None
