"""The default values of inputs."""

import pytest

import funfer


@pytest.mark.parametrize(
    "declarations", ['index T\ndata a : T option = Some "NA"', "type T = NA | B of int\ndata a : T option = Some NA"]
)
def test_no_text_in_a_default_is_missing(declarations):
    assert funfer.compile(f"{declarations}\na = None").infer()["value"].mean == 0
