import importlib

import pytest

from funfer.engines import ENGINES, NAMED
from funfer.runtime.options import ENGINE_NAMES


def test_the_options_name_each_engine():
    assert set(ENGINE_NAMES) == {"auto", *NAMED}


@pytest.mark.parametrize("engine", ENGINES, ids=lambda engine: engine.name)
def test_the_table_declares_all_that_a_module_offers(engine):
    module = importlib.import_module(engine.module)
    offered = [callable(getattr(module, name, None)) for name in ("prepare", "stored_plan")]
    assert offered == [True, not engine.is_general]
