"""The checker of Imp programs."""

from dataclasses import replace

import pytest

from funfer.compiler import frontend
from funfer.compiler.analysis.graph_check import Malformed, check_imp
from funfer.compiler.ir import imp
from funfer.compiler.pipeline import Stages


def stages(text):
    return Stages(frontend.to_anf(frontend.source_from_text(text, "m.fun")))


def test_the_checker_finds_a_use_before_assignment_and_a_wrong_type():
    program = stages("let x = sample (Gaussian(0.0, 1.0))\nx + 1.0").imp
    statements = program.body.statements
    wrong = replace(statements[-1], operands=(statements[-1].operands[0], imp.TRUE))
    for broken, words in ((statements[::-1], "scope"), ((*statements[:-1], wrong), "types")):
        with pytest.raises(Malformed, match=words):
            check_imp(replace(program, body=replace(program.body, statements=broken)))
