"""What to tell someone whose text is not Fun, most of all when it is Python, R or Stan."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise

from funfer.compiler.frontend.tokens import Token
from funfer.runtime.errors import CompileError, Span, did_you_mean

END_WITH_RESULT = "the last expression is the result: end with the values that you want, such as `slope, noise`"
SEPARATE_FIELDS = "separate fields with `;` or a line break"
FORMS = {
    "LET": "`let name = value`",
    "IF": "`if condition then a else b`",
    "MATCH": "`match value with | pattern -> result`",
    "FOR": "`for x in xs do …`, `for i in 0 .. n - 1 do …` or `[| for x in xs -> … |]`",
    "FUN": "`fun x -> result`",
    "DATA": "`data name : type`, such as `data heights : real[]`",
    "INDEX": "`index Name`, `index Name : date` or `index Name : int`, with one name to a line",
    "TYPE": "`type Level = Low | High` or `type Row = { x: real; y: int }`",
}

_DRAW = "draw with `let x = sample (Gaussian(0.0, 1.0))`, and condition with `observe (y = sample (…))`"
_COMMENT = "a comment starts with `//`, or stands between `(*` and `*)`"
_QUOTES = 'a label stands between plain double quotes, on one line: `"Brazil"`'
_IMMUTABLE = "a variable never changes: define a new one with `let`, or accumulate with `Array.fold`"
_FUNCTION = "define a function with `let f x y = …` or `fun x -> …`"
_LOOP = "loop with `for i in 0 .. n - 1 do`, or with `Array.fold` or `let rec`"
_NO_BLOCKS = "a model has no sections: declare inputs with `data name : type`, and draw unknowns with `sample`"


def _table(*rows: tuple[str, str]) -> dict[str, str]:
    return {key: hint for keys, hint in rows for key in keys.split()}


_SYMBOLS = _table(
    ("− – — ‐ ‑ ‒", "write the keyboard's `-`"),
    ("× · ∗ ⋅", "write `*`"),
    ("÷", "write `/`"),
    ("≤", "write `<=`"),
    ("≥", "write `>=`"),
    ("→ =>", "write `->`"),
    ("==", "write `=` to compare"),
    ("!= ≠", "write `<>` for not equal"),
    ("! ¬", "write `not`"),
    ("& ∧", "write `&&`"),
    ("∨", "write `||`"),
    ("^", "write `**` for a power"),
    ("%%", "write `%`"),
    ("%*%", "write `dot a b`"),
    ("%>%", "write `|>`"),
    ("<|", "bracket the argument: `f (g x)`"),
    (">>", "write `fun x -> g (f x)`"),
    ("~ ∼", _DRAW),
    ("# /*", _COMMENT),
    ('" “ ” „ ‘ ’', _QUOTES),
    ("'", f"{_QUOTES}; a type variable needs no annotation"),
    ("`", "a name with spaces stands between double backticks, on one line"),
    ("<- :=", "define a name with `let x = …`; it never changes afterwards"),
    ("+= -= *= /=", _IMMUTABLE),
    ("$", "a field is `row.name`"),
    ("?", f"write {FORMS['IF']}"),
    (".", "a projection has no space around its dot: `row.name`, `xs.[i]`, `pair.1`"),
    ("\\", "a line continues the one before when it is indented further"),
)
_WORDS = _table(
    (
        "Normal normal norm dnorm rnorm normal_rng",
        "write `Gaussian(mean, sd = …)` for a standard deviation, or `Gaussian(mean, variance)`",
    ),
    ("HalfNormal", "write `HalfGaussian(sd = …)`"),
    ("MultivariateNormal MvNormal multi_normal", "write `MultivariateGaussian(mean, covariance)`"),
    ("Discrete Multinomial", "one draw from weighted choices is `Categorical(weights)`"),
    ("flip bernoulli_logit", "write `sample (Bernoulli(p))` or `sample (Bernoulli(logit = x))`"),
    ("random", "write `sample`"),
    ("condition assume", "write `observe`"),
    ("True TRUE", "write `true`"),
    ("False FALSE", "write `false`"),
    ("null NULL NA nan", "a missing value is `None`, of a type such as `real option`"),
    ("or", "write `||`"),
    ("mod", "write `%`"),
    ("pow", "write `x ** y`"),
    ("ln", "write `log`"),
    ("sigmoid expit inv_logit plogis", "write `logistic`"),
    ("len length size nrow", "write `Array.length xs`"),
    ("sum", "write `Array.sum xs`"),
    ("zip", "write `Array.zip xs ys`"),
    ("c", "if this is R's `c(…)`, an array is `[| 1.0; 2.0 |]`"),
    ("range seq while to downto", _LOOP),
    ("return yield", "leave it out: the last expression of a block is its value"),
    ("print printf printfn", "a model prints nothing: put what you want to see in its last expression"),
    ("ignore", "drop a value with `let _ = …`"),
    ("def function lambda", _FUNCTION),
    ("elseif elsif", "write `elif`"),
    ("end done", "leave it out: a block ends where its indentation does"),
    ("var val const", f"write {FORMS['LET']}"),
    ("import open library from np numpy math Math", "there are no modules to load: write `exp`, `log`, `sqrt`, …"),
    ("parameters model transformed generated", _NO_BLOCKS),
)
# Functions of F# and NumPy that Fun lacks, and for which the nearest name is missing or misleads.
OTHER_LIBRARIES = {
    "Array.mean": "did you mean `average`?",
    "Array.sort": "write `Array.sortBy (fun x -> x) xs`",
    "Array.sortDescending": "write `Array.sortBy (fun x -> -x) xs`",
    "Array.sortByDescending": "write `Array.sortBy (fun x -> -(key x)) xs`",
    "Array.sumBy": "write `Array.sum (Array.map f xs)`",
    "Array.averageBy": "write `Array.average (Array.map f xs)`",
    "Array.maxBy": "write `xs.[Array.argmax (Array.map f xs)]`",
    "Array.minBy": "write `xs.[Array.argmin (Array.map f xs)]`",
    "Array.mapi": "write `[| for i, x in Array.indexed xs -> … |]`",
    "Array.iter": "write `for x in xs do …`",
    "Array.head": "write `xs.[0]`",
    **dict.fromkeys(("Array.sub", "Array.take", "Array.skip", "Array.tail"), "write a slice, such as `xs.[i .. j]`"),
    **dict.fromkeys(("Matrix.inverse", "Matrix.inv"), "for the inverse times a vector, write `Matrix.solve a v`"),
}
_FOREIGN_STATEMENTS = ("def", "function", "while", "elseif", "import", "from", "parameters", "model", "transformed")
_STAN_SECTIONS = ("data", "parameters", "model")
_TERMINALS = {
    "_THEN": "`then`",
    "DO": "`do`",
    "_IN": "`in`",
    "_WITH": "`with`",
    "_DEFINE": "`=`",
    "YIELDS": "`->`",
    "_COLON": "`:`",
    "EQUALS": "`=`",
    "NAME": "a name",
}


def stray_text(span: Span) -> CompileError:
    text = span.text
    if text == '"':
        return CompileError("this label is never closed", span, _QUOTES)
    shown = f"`{text}`"
    if not (text.isascii() and text.isprintable()):
        shown += f" (U+{ord(text):04X} {unicodedata.name(text, 'a control character').lower()})"
    return CompileError(f"{shown} has no meaning here", span, _SYMBOLS.get(text, "remove it"))


def unknown_name(name: str, known: Iterable[str]) -> str | None:
    if name in _WORDS:
        return _WORDS[name]
    return did_you_mean(name, [*known, "sample", "observe"])


def unexpected(token: Token, read: Sequence[Token], expected: Collection[str]) -> CompileError:
    """The error for a token that the grammar has no place for, after the tokens `read`."""
    written = [other for other in read if other.text]
    start = next((n for n in reversed(range(len(written))) if written[n].first), 0)
    line = written[start:]
    hint = _syntax_hint(token, line, read[-1].type if read else "", expected)
    if hint is None and any(a.text in _STAN_SECTIONS and b.type == "LBRACE" for a, b in pairwise(written)):
        hint = _NO_BLOCKS
    wanted = _wanted(expected)
    if token.text or not line:
        found = f"`{token.span.text[:40]}`"
        return CompileError(f"expected {wanted}, not {found}" if wanted else f"unexpected {found}", token.span, hint)
    if token.type == "_TIGHT":
        return CompileError(f"unexpected `{token.span.text}`", token.span, hint)
    return CompileError(f"expected {wanted or 'more'} after `{line[-1].span.text[:40]}`", line[-1].span, hint)


def _wanted(expected: Collection[str]) -> str | None:
    if "IF" in expected:
        return "an expression"
    if "POWER" in expected or "OPERATOR" in expected or "STAR" in expected or "COMMA" in expected:
        return None
    if "LITERAL" in expected:
        return "a value" if "LARRAY" in expected else "a name or a pattern"
    if "LBRACE" in expected:
        return "a type"
    return " or ".join(dict.fromkeys(text for terminal, text in _TERMINALS.items() if terminal in expected)) or None


def _syntax_hint(token: Token, line: Sequence[Token], previous: str, expected: Collection[str]) -> str | None:
    types = [other.type for other in line]
    opening = line[0].text if line else ""
    is_word = token.text.isalpha() and token.type != "NAME"
    if token.type in ("RSQB", "_SEP") and "_OPEN_END" in expected and "LSQB" in types:
        return "`xs[i]` is an array's item; a list that is an argument needs a space before it"
    if previous == "LSQB" and token.type == "LITERAL":
        return "an array's type has no length: write `real[]`, or `real[Team]` for one item per member of an index"
    if is_word and "NAME" in expected and "IF" not in expected and not token.first and "POWER" not in expected:
        return f"`{token.text}` is a reserved word: choose another name, or write it between double backticks"
    if token.first and is_word and previous not in ("_SEP", "_BEGIN"):
        return "this line continues the one before, which ends with an operator or is indented less"
    if token.type == "PREFIX":
        return f"as an argument it needs brackets: `f ({token.text} (…))`"
    if previous == "PREFIX":
        return f"`{line[-1].text}` is no function: write `{line[-1].text} (…)`, or `fun x -> {line[-1].text} x`"
    if is_word and token.type in FORMS and "POWER" in expected:
        if token.type == "FOR" and {"LSQB", "LARRAY"} & set(types):
            return "write `[| for x in xs -> … |]`"
        return "start it on a new line, or bracket it if it is an argument"
    if types[:1] == ["NAME"] and opening in _FOREIGN_STATEMENTS:
        return _WORDS[opening]
    if types[:1] == ["NAME"] and opening == "data":
        return f"an input is declared at the top level, as {FORMS['DATA']}"
    if token.type == "BAR":
        return "for either of two conditions, write `||`"
    keyword = next((type for type in reversed(types) if type in FORMS), None)
    if "RBRACE" in expected and token.type == "COMMA":
        return SEPARATE_FIELDS
    if "LBRACE" in types and not (token.type == "_COLON" and keyword in ("IF", "FOR")):
        return "braces hold a record, `{ x = 1.0; y = 2 }`, or its type, `{ x: real; y: int }`; a block is indented"
    if opening == "else" or opening == "elif":
        keyword = "IF"
    if keyword:
        return f"write {FORMS[keyword]}"
    return _FUNCTION if "lambda" in (other.text for other in line) else None
