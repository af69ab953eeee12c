import os

import pytest

from funfer import FunferError
from funfer.runtime.files import write_whole


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    target = tmp_path / "out.csv"
    target.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(FunferError, match="No space left"):
        write_whole(str(target), "new")
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "old"


def test_a_link_and_its_target_s_permissions_are_kept(tmp_path):
    target, link = tmp_path / "private.csv", tmp_path / "link.csv"
    target.touch(0o600)
    link.symlink_to(target)
    write_whole(str(link), "Zürich")
    assert link.is_symlink()
    assert (target.read_text("utf-8"), target.stat().st_mode & 0o777) == ("Zürich", 0o600)
