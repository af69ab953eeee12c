import unicodedata

import pytest

from funfer.compiler.frontend import read_source
from funfer.runtime.errors import CompileError

TEXT = "// café\nlet é =\n    1\né\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_every_saved_form_gives_the_same_text(tmp_path, encoding, line_end, form):
    path = tmp_path / "m.fun"
    path.write_bytes(unicodedata.normalize(form, TEXT).replace("\n", line_end).encode(encoding))
    assert read_source(path).text == TEXT


def test_a_legacy_code_page_is_refused_at_its_first_byte(tmp_path):
    path = tmp_path / "m.fun"
    path.write_bytes("1\r\n// café".encode("cp1252"))
    with pytest.raises(CompileError, match=r"m\.fun:2:7: error: the byte 0xE9 is not UTF-8"):
        read_source(path)


@pytest.mark.parametrize("name", ["absent.fun", ".", "a\0b"])
def test_an_unreadable_path_is_refused(tmp_path, name):
    with pytest.raises(CompileError, match="cannot read the model"):
        read_source(f"{tmp_path}/{name}")
