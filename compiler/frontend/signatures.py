"""The types of the built-in functions and of the distributions."""

from collections.abc import Sequence

from funfer.compiler.frontend import unify
from funfer.compiler.frontend.unify import BOOL, INT, REAL, SYMBOL, UNIT, Known, Solver, Term, array, function
from funfer.compiler.ir.families import Family
from funfer.compiler.ir.primitives import ON_WHOLE_ARRAYS, PRIMITIVES

# `let rec f = mem e` is `let f = RECURSIVE_MEM (fun f -> e)`. No name in a model can hold a backtick.
RECURSIVE_MEM = "mem`rec"

NAMES = (
    *(name for name in PRIMITIVES if name not in ("negate", "sum", *ON_WHOLE_ARRAYS)),
    *("&&", "||", "@", "pi", "float", "fst", "snd", "force", "expectation", "mem", "dpmem", "gensym"),
    *(f"Array.{name}" for name in ("length", "sum", "init", "create", "map", "zip", "fold", "scan")),
    *("Array.chain", "Date.year", "Date.month", "Date.weekday"),
    *("factor", "logDensity", "Truncated"),
    *(f"List.{name}" for name in ("length", "map", "rev", "sum", "init", "fold", "ofArray")),
)
MODULES = ("Array", "List", "Matrix", "Date")
# Only the prelude sees these.
PRIVATE = ("_at", "_keys", "_sorted", "_grouped", "_logsumexp", "_cholesky", "_solve")


def arity(name: str) -> int:
    return len(signature(name, Solver(steps=0))) - 1


def signature(name: str, solver: Solver) -> Sequence[Term]:
    """The types of a built-in's parameters, and then of its result."""
    a, b, key, number = solver.fresh(), solver.fresh(), solver.fresh(unify.KEY), solver.fresh(unify.NUMBER)
    if name in PRIMITIVES and name not in ("real", "int"):
        sorts: dict[str, Term] = {"bool": BOOL, "real": REAL, "number": number, "any": a}
        sorts |= {"ordered": solver.fresh(unify.ORDERED), "vector": array(REAL, key)}
        return [sorts[sort] for sort in (*PRIMITIVES[name].parameters, PRIMITIVES[name].result)]
    items, each, step = Known("list", (a,)), function([a], b), function([b, a], b)
    numbered, member, date = map(solver.fresh, (unify.NUMBERED, unify.ORDERED_MEMBER, unify.DATE))
    signatures: dict[str, Sequence[Term]] = {
        "&&": (BOOL, BOOL, BOOL),
        "||": (BOOL, BOOL, BOOL),
        "@": (items, items, items),
        "pi": (REAL,),
        "real": (numbered, REAL),
        "float": (numbered, REAL),
        "int": (numbered, INT),
        "fst": (Known("tuple", (a, b)), a),
        "snd": (Known("tuple", (a, b)), b),
        "force": (Known("lazy", (a,)), a),
        "expectation": (function([a], REAL), Known("dist", (a,)), REAL),
        "factor": (REAL, UNIT),
        "logDensity": (Known("dist", (a,)), a, REAL),
        "mem": (each, each),
        RECURSIVE_MEM: (function([each], each), each),
        "dpmem": (REAL, each, each),
        "gensym": (UNIT, SYMBOL),
        "_at": (array(a, key), INT, a),
        "_keys": (array(a, key), array(key, key)),
        "_sorted": (array(a, key), array(INT)),
        "_grouped": (array(a, key), array(INT)),
        "_logsumexp": (array(REAL, key), REAL),
        "_cholesky": (array(array(REAL)), array(array(REAL))),
        "_solve": (array(array(REAL)), array(REAL), array(REAL)),
        "Array.length": (array(a, key), INT),
        "Array.sum": (array(number, key), number),
        "Array.init": (INT, function([INT], a), array(a)),
        "Array.create": (INT, a, array(a)),
        "Array.map": (each, array(a, key), array(b, key)),
        "Array.zip": (array(a, key), array(b, key), array(Known("tuple", (a, b)), key)),
        "Array.fold": (step, b, array(a, key), b),
        "Array.scan": (step, b, array(a, key), array(b)),
        "Array.chain": (member, a, function([a, REAL], a), array(a, member)),
        **dict.fromkeys(("Date.year", "Date.month", "Date.weekday"), (date, INT)),
        "List.length": (items, INT),
        "List.map": (each, items, Known("list", (b,))),
        "List.rev": (items, items),
        "List.sum": (Known("list", (number,)), number),
        "List.init": (INT, function([INT], a), items),
        "List.fold": (step, b, items, b),
        "List.ofArray": (array(a, key), items),
    }
    return signatures[name]


def family_signature(family: Family, solver: Solver) -> tuple[list[Term], Term]:
    """The types of the parameters, which an alternative shares with the last one, and of the distribution."""
    key = solver.fresh(unify.KEY)
    sorts: dict[str, Term] = {"bool": BOOL, "int": INT, "real": REAL, "position": key, "weights": array(REAL, key)}
    sorts |= {"vector": array(REAL), "matrix": array(array(REAL)), "counts": array(INT, key)}
    return [sorts[parameter.sort] for parameter in family.parameters], Known("dist", (sorts[family.yields],))
