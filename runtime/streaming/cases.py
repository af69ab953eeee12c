"""Learning each case of the shared discrete choices apart, and mixing the answers.

Given the case c the choices are inputs, and the fit's evidence Z_c is the joint probability of c and all the rows. So

    p(results | rows) = Σ Z_c p(results | c, rows) / Σ Z_c
"""

from __future__ import annotations

import itertools
import math
from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi.plan import Choices
from funfer.runtime.answer import Answer, Draws, Runner, Summary
from funfer.runtime.errors import FunferError, InferenceError
from funfer.runtime.messages.cases import Case, Likelihood
from funfer.runtime.messages.message import LostVariables, Message
from funfer.runtime.options import Options
from funfer.runtime.program import Learner

T = TypeVar("T")

MOST_CASES = 1024
_NEGLIGIBLE = 1e-6  # the posterior probability of a case whose doubts do not matter

_COUNTERS: WeakKeyDictionary[Learner, Runner] = WeakKeyDictionary()


def earlier_likelihood(learner: Learner, data: schema.Data, past: Likelihood | None) -> Likelihood:
    """That of the `past`, which must have the model's cases, or else a flat message for each of them."""
    choices = learner.plan.split.choices
    counts = _counts(learner, choices, data) if choices else {}
    if past:
        if list(past.choices.items()) != list(counts.items()):
            message = (
                "the discrete unknowns that the rows share, or their values, differ from those of the earlier rows"
            )
            raise LostVariables(message, choices.span if choices else None, "fit all the rows again")
        return past
    if choices and math.prod(counts.values()) > MOST_CASES:
        message = f"the rows share discrete unknowns with more than {MOST_CASES:,} values together"
        raise InferenceError(message, choices.span, "fit all the rows at once")
    return Likelihood({case: Message() for case in itertools.product(*map(range, counts.values()))}, counts)


def _counts(learner: Learner, choices: Choices, data: schema.Data) -> dict[str, int]:
    from funfer.runtime.ep.driver import Driver

    if learner not in _COUNTERS:
        _COUNTERS[learner] = Driver(choices.counts, learner.kernels)
    any_case = _in_case(choices, data, (0,) * len(choices.inputs))
    summaries = _COUNTERS[learner].run(any_case, Options(progress=False)).summaries
    return {place: max(int(np.asarray(summaries[name].mean)[0]), 1) for place, name in choices.inputs.items()}


def _in_case(choices: Choices, data: schema.Data, case: Case) -> schema.Data:
    """The data with the choices' values. It is a view, since a report later puts copies in place of the columns."""
    values = zip(choices.inputs.values(), case, strict=True)
    chosen: dict[str, tuple[schema.Column, ...]] = {
        name: (schema.Column(np.full(1, value, np.int64)),) for name, value in values
    }

    def place(name: str, row: int | None) -> str:
        return "" if name in chosen else data.place(name, row)

    return replace(data, columns=ChainMap(chosen, data.columns), place=place)  # type: ignore[arg-type]


def in_each_case(
    learner: Learner, data: schema.Data, earlier: Likelihood, fit: Callable[[schema.Data, Message], T]
) -> dict[Case, T]:
    """`fit` is given a case's data and its message. The cases that prove impossible are left out."""
    choices = learner.plan.split.choices
    if choices is None:
        return {(): fit(data, earlier.messages[()])}
    fits, impossibilities = {}, []
    for case, message in earlier.messages.items():
        try:
            fits[case] = fit(_in_case(choices, data, case), message)
        except FunferError as error:
            if not error.is_weightless:
                raise
            impossibilities.append(error)
    if not fits:
        raise impossibilities[0]
    return fits


def answer_after(learner: Learner, data: schema.Data, options: Options, past: Likelihood) -> Answer:
    """The answer to these rows and the earlier ones."""
    earlier = earlier_likelihood(learner, data, past)
    answers = in_each_case(learner, data, earlier, lambda own, message: learner.run(own, options, message))
    answer = mixed(list(answers.values()))
    if earlier.choices:
        count = "1 case" if len(answers) == 1 else f"{len(answers)} cases"
        answer.note = f"{count}, {answer.note}" if answer.note else count
    return answer


def mixed(answers: Sequence[Answer]) -> Answer:
    """The mixture of the cases' answers, each weighted by its evidence."""
    if len(answers) == 1:
        return answers[0]
    log_evidences = np.array([answer.log_evidence for answer in answers], np.float64)
    log_evidence = float(np.logaddexp.reduce(log_evidences))
    weights = np.exp(log_evidences - log_evidence).tolist()
    parts = sorted((part for part in zip(answers, weights, strict=True) if part[1]), key=lambda part: -part[1])
    likeliest, likely = parts[0][0], [answer for answer, weight in parts if weight > _NEGLIGIBLE]

    return Answer(
        engine=likeliest.engine,
        exact=all(answer.exact for answer in answers),
        converged=all(answer.converged for answer in likely),
        sweeps=max(answer.sweeps or 0 for answer in answers),
        log_evidence=log_evidence,
        summaries={name: _mixed_summary(name, parts) for name in likeliest.summaries},
        warnings=tuple(dict.fromkeys(warning for answer in likely for warning in answer.warnings)),
        compile_seconds=sum(answer.compile_seconds for answer in answers),
        work=sum(answer.work for answer in answers),
        note=likeliest.note,
        checked_by=likeliest.checked_by if all(answer.is_vouched_for for answer in answers) else "",
        sampler=partial(_joint_draws, parts),
    )


def _mixed_summary(name: str, parts: Sequence[tuple[Answer, float]]) -> Summary:
    from funfer.runtime.cutset.mixing import Mixed

    result = Mixed(name, parts[0][0].summaries[name])
    for answer, weight in parts:
        result.add(answer.summaries[name], weight)
    return result.summary(lambda: parts, are_all=True)


def _joint_draws(parts: Sequence[tuple[Answer, float]], count: int, rng: np.random.Generator) -> Draws:
    weights = np.array([weight for _, weight in parts])
    counts = rng.multinomial(count, weights / weights.sum()).tolist()
    of_cases = []
    for (answer, _), own_count in zip(parts, counts, strict=True):
        assert answer.sampler
        if own_count or not count:
            of_cases.append(answer.sampler(own_count, rng))
    order = rng.permutation(count)
    return {name: np.concatenate([draws[name] for draws in of_cases])[order] for name in of_cases[0]}
