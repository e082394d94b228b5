"""A file is replaced whole or not at all."""

import os
import stat

import pytest

from ensemble_ctrl.files.atomic import atomic_path

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def write(path, text, failure=None):
    with atomic_path(path) as temporary:
        temporary.write_text(text)
        if failure:
            raise failure


def test_the_target_changes_only_when_the_block_ends(tmp_path):
    target = tmp_path / "u.csv"
    target.write_text("old")
    with atomic_path(str(target)) as temporary:
        temporary.write_text("new")
        assert temporary.parent == tmp_path
        assert target.read_text() == "old"
    assert target.read_text() == "new"
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, failure):
    target = tmp_path / "u.csv"
    target.write_text("old")
    with pytest.raises(failure):
        write(target, "half", failure)
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_a_failure_creates_no_file(tmp_path):
    with pytest.raises(RuntimeError):
        write(tmp_path / "u.csv", "half", RuntimeError)
    assert list(tmp_path.iterdir()) == []


def test_a_new_file_has_ordinary_permissions(tmp_path):
    write(tmp_path / "atomic", "x")
    (tmp_path / "plain").write_text("x")
    assert (tmp_path / "atomic").stat().st_mode == (tmp_path / "plain").stat().st_mode


@posix_only
def test_an_existing_file_keeps_its_permissions(tmp_path):
    target = tmp_path / "u.csv"
    target.write_text("old")
    target.chmod(0o640)
    write(target, "new")
    assert stat.S_IMODE(target.stat().st_mode) == 0o640


def test_a_read_only_file_is_not_replaced(tmp_path, monkeypatch):
    target = tmp_path / "u.csv"
    target.write_text("old")
    # Permission bits do not bind an administrator, who may be running the tests.
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(PermissionError, match="read-only"):
        write(target, "new")
    assert target.read_text() == "old"


@posix_only
def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to("real")
    for text in ("created", "replaced"):
        write(tmp_path / "link", text)
        assert (tmp_path / "link").is_symlink()
        assert (tmp_path / "real").read_text() == text


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"folder .*exports does not exist"):
        write(tmp_path / "exports" / "u.csv", "x")


def test_a_folder_is_not_replaced(tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        write(tmp_path, "x")


@posix_only
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not a regular file"):
        write(tmp_path / "pipe", "x")


@pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="needs the right to chown")
def test_an_existing_file_keeps_its_owner_and_group(tmp_path):
    target = tmp_path / "u.csv"
    target.write_text("old")
    os.chown(target, 1234, 5678)
    write(target, "new")
    assert (target.stat().st_uid, target.stat().st_gid) == (1234, 5678)
