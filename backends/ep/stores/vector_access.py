"""Loading and updating the marginals that a vector of terms names. Each marginal is a pair of reals."""

from funfer.backends.llvm.values import REAL, Pointer, Value

_AHEAD = 12  # terms
_REALS_IN_A_LINE, _IDS_IN_A_LINE = 8, 16  # of the cache
_GROUP = 8  # lanes


def _pair(pairs: Pointer, packed_id: Value) -> Pointer:
    """Packed ids are doubled, since an address can scale an index by 8 but not by 16."""
    return (pairs.of(REAL) + packed_id).lanes(2)


def _concatenated(parts: list[Value]) -> Value:
    while len(parts) > 1:
        both = list(range(2 * parts[0].type.lanes))
        parts = [first.shuffle(both, second) for first, second in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def gather(pairs: Pointer, variables: Pointer, lanes: int) -> tuple[Value, Value]:
    """The first and the second number of each lane's pair. A 16-byte load per lane is faster than two gathers."""
    if lanes == 1:
        pair = pairs[variables[0]]
        return pair.lane(0), pair.lane(1)
    even, odd = (
        _concatenated([_pair(pairs, variables[lane])[0] for lane in range(parity, lanes, 2)]) for parity in (0, 1)
    )
    # Even and odd lanes were loaded apart, so this moves nothing across the halves of a register.
    firsts, seconds = ([lane + k + half for lane in range(0, lanes, 2) for half in (0, lanes)] for k in (0, 1))
    return even.shuffle(firsts, odd), even.shuffle(seconds, odd)


def scatter_add(pairs: Pointer, variables: Pointer, first: Value, second: Value) -> None:
    """Adds to the two numbers of each lane's pair, a lane at a time, so that two lanes may name one variable."""
    lanes = first.type.lanes
    if lanes == 1:
        pairs[variables[0]] += first.beside(second)
        return
    for group in range(0, lanes, _GROUP):
        # The ids are read ahead of the stores, since some CPUs let no load pass a store whose address is unknown.
        ids = [variables[lane] for lane in range(group, group + _GROUP)]
        # Pairing the even lanes, and then the odd ones, is one instruction each. The fence keeps LLVM from undoing it.
        for parity in (0, 1):
            interleaved = [group + lane + half for lane in range(parity, _GROUP, 2) for half in (0, lanes)]
            paired = first.code.intrinsic("arithmetic.fence", first.shuffle(interleaved, second))
            for k, packed_id in enumerate(ids[parity::2]):
                _pair(pairs, packed_id)[0] += paired.shuffle([2 * k, 2 * k + 1])


def fetch_ahead(message: Pointer, variables: Pointer) -> None:
    """Prefetches later terms' messages and ids. Do it away from the gathers, whose own misses fill the CPU's queue."""
    lanes = message.item.lanes
    if lanes == 1:
        return
    for line in range(0, 2 * lanes, _REALS_IN_A_LINE):
        ((message + 2 * _AHEAD).of(REAL) + line).prefetch(is_streamed=True)
    for line in range(0, lanes, _IDS_IN_A_LINE):
        (variables + (2 * _AHEAD * lanes + line)).prefetch()
