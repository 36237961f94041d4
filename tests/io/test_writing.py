import os

import pytest

from bayes_orthant.errors import FileError
from bayes_orthant.writing import atomic_write


def test_permissions_are_normal_and_then_kept(tmp_path):
    plain, path = tmp_path / "plain", tmp_path / "new"
    plain.touch()
    atomic_write(path, b"one")
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o600)
    (tmp_path / "link").symlink_to(path)
    atomic_write(tmp_path / "link", b"two")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"two", 0o600)


@pytest.mark.parametrize(
    ("fault", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, FileError)]
)
def test_a_failure_leaves_only_the_old_file(tmp_path, monkeypatch, fault, raised):
    def fail(descriptor):
        raise fault

    path = tmp_path / "fit"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        atomic_write(path, b"new")
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"old")


@pytest.mark.parametrize("name", ["absent/fit", "."])
def test_bad_targets(tmp_path, name):
    with pytest.raises(FileError, match="Cannot write"):
        atomic_write(tmp_path / name, b"")
