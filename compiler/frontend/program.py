"""The front end's passes, in order."""

from collections.abc import Sequence
from dataclasses import replace

from funfer.compiler.analysis.compared_labels import with_compared_labels
from funfer.compiler.frontend import inputs, results, unify
from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend.bif import parse_network
from funfer.compiler.frontend.elaborate import Elaboration
from funfer.compiler.frontend.ground import Grounding
from funfer.compiler.frontend.infer import Inference
from funfer.compiler.frontend.limits import BASE_STEPS, STEPS_PER_CHARACTER, Budget
from funfer.compiler.frontend.listed import Listing
from funfer.compiler.frontend.parse import parse
from funfer.compiler.frontend.scope import Typing, Variable
from funfer.compiler.frontend.source import is_network, source_from_text
from funfer.compiler.ir import anf
from funfer.runtime.errors import CompileError, Source, Span


def to_anf(source: Source, given: Sequence[str] = (), prob: Sequence[str] = ()) -> anf.Program:
    """The model as typed ANF.

    `given` and `prob` are expressions over the result's names. Each of the first is observed, and each of the second
    becomes a `bool` result that is named by its text. With any `prob`, the program's value is a tuple of the model's
    own value and those answers.
    """
    try:
        return _compile(source, given, prob)
    except RecursionError:
        # The limits fit Python's default stack, but the caller may have used much of it.
        hint = "name the inner parts with `let`"
        raise CompileError("the model is nested too deeply for Python's stack", Span(source, 0, 0), hint) from None


def _compile(source: Source, given: Sequence[str], prob: Sequence[str]) -> anf.Program:
    model = parse_network(source) if is_network(source.name) else parse(source)
    steps = BASE_STEPS + STEPS_PER_CHARACTER * sum(map(len, [source.text, *given, *prob]))
    inference = Inference(steps)
    typing = inference.typing
    for statement in model.statements:
        inference.statement(statement)
    inference.bind_value(None, model.value)
    inference.check_coverage()

    roots = results.roots(model.value, typing)
    conditions = [parse(source_from_text(text, "--given")) for text in given]
    questions = {text: parse(source_from_text(text, "--prob")) for text in prob}
    visible = _infer_queries(inference, model, roots, conditions, list(questions.values()))

    hint = "a function is copied for each type at which it is used, and a default is written out: use fewer or smaller"
    budget = Budget(steps, "the model expands to too much code here", hint)
    ground = Grounding(inference.declarations, budget, Listing(typing))
    named = results.leaves(roots, ground)
    taken = {result.name for result in named}
    questions = {text: question for text, question in questions.items() if text not in taken}
    if questions:
        named = [replace(result, path=(0, *result.path)) for result in named]
        named += [anf.Result(text, (n,), question.span) for n, (text, question) in enumerate(questions.items(), 1)]

    elaboration = Elaboration(inference, ground, budget)
    declared = _inputs(model, typing, ground, budget)
    elaboration.matching.atoms |= {variable: input.variable for variable, input in declared.items()}

    def value() -> anf.Atom:
        whole, out = elaboration.atom(model.value), elaboration.out
        for variable, root in visible.items():
            atom = whole
            for position in root.path:
                atom = out.project(atom, position, root.span, root.name)
            elaboration.matching.atoms[variable] = atom
        for condition in conditions:
            elaboration.observe(condition if condition.statements else condition.value, condition.span)
        answers = [elaboration.atom(question) for question in questions.values()]
        return out.pack([whole, *answers], model.value.span) if answers else whole

    body = elaboration.out.block(lambda: elaboration.block(model.statements, value), model.span)
    indexes = tuple(ground.indexes.values())
    all_inputs = (*declared.values(), *elaboration.out.implied_inputs.values())
    program = anf.Program(source, indexes, ground.variants, all_inputs, body, tuple(named))
    _check_members(program, elaboration.out.index_uses)
    return with_compared_labels(program)


def _infer_queries(
    inference: Inference,
    model: s.Block,
    roots: list[results.ResultRoot],
    conditions: list[s.Block],
    questions: list[s.Block],
) -> dict[Variable, results.ResultRoot]:
    """Returns the parts of the result that the queries mention."""
    if not conditions and not questions:
        return {}
    inference.enter_queries([root.name for root in roots])
    final = s.last(model.value)
    if isinstance(final, s.Name):
        # The fields of a lone record name the results, but it may be mentioned too.
        roots = [results.ResultRoot(final.name, (), inference.typing.terms[final], final.span), *roots]
    variables = {Variable(root.name, root.term): root for root in roots}
    for variable in variables:
        inference.scope.bind(variable.name, variable)
    for query in (*conditions, *questions):
        if declaration := next((line for line in query.statements if isinstance(line, s.Declaration)), None):
            raise CompileError("only the model can declare this", declaration.span, "move it into the model")
    for condition in conditions:
        inference.check(condition, inference.solver.fresh(unify.OBSERVABLE), "`--given` takes")
    for question in questions:
        inference.check(question, unify.BOOL, "`--prob` takes", "ask about an event, such as `x > 0.0`")
    inference.check_coverage()
    used = {meaning for meaning in inference.typing.meanings.values() if isinstance(meaning, Variable)}
    return {variable: root for variable, root in variables.items() if variable in used}


def _inputs(model: s.Block, typing: Typing, ground: Grounding, budget: Budget) -> dict[Variable, anf.Input]:
    declared: dict[Variable, anf.Input] = {}
    names = set()
    for node in model.statements:
        if isinstance(node, s.Data) and isinstance(variable := typing.meanings[node], Variable):
            if variable.name in names:
                raise CompileError(f"there is already an input `{variable.name}`", node.name.span, "rename one of them")
            names.add(variable.name)
            atom = anf.Var(variable.name, ground.type(variable.term, node.span))
            declared[variable] = anf.Input(atom, inputs.declare(node, typing, ground, budget), node.span)
    return declared


def _check_members(program: anf.Program, uses: dict[str, Span]) -> None:
    """An index that no input mentions would be empty, and a loop over it would silently do nothing."""
    filled = {name for declared in program.declared_inputs for name in inputs.indexes_in(declared.declaration.type)}
    for index in program.indexes:
        if index.cases is None and index.name not in filled and index.name in uses:
            raise CompileError(
                f"the index `{index.name}` has no members, since no input mentions it",
                uses[index.name],
                f"declare `data members : {index.name}[]`, or list them with `type {index.name} = A | B`",
            )
