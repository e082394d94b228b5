"""Write a file so that a failure leaves the old one whole."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block succeeds.

    A new file gets ordinary permissions. An existing one keeps its own, and its owner and group as
    far as the system allows. A symbolic link stays a link: the file it points to is replaced.

    Parameters
    ----------
    path : str or path-like
        The file to write.

    Yields
    ------
    pathlib.Path
        An empty file in the target's folder. Close it before the block ends.

    Raises
    ------
    OSError
        If the folder is missing, or the target is read-only or no regular file.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    old = _existing(target)
    # Not tempfile: its files are private to the owner, whatever the umask.
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        temporary.touch(0o666 if old is None else 0o600, exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    try:
        yield temporary
        # Otherwise a power cut could leave the new name on an empty file.
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if old is not None:
            _take_over(temporary, old)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _take_over(temporary: Path, old: os.stat_result) -> None:
    if hasattr(os, "chown"):
        # Only an administrator may give a file away, but any member may keep its group.
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(temporary, owner, group)
    temporary.chmod(stat.S_IMODE(old.st_mode))  # last, since chown clears some bits


def _existing(target: Path) -> os.stat_result | None:
    """Check that `target` may be replaced, and return its status if it exists."""
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {target.name}: the folder {target.parent} does not exist. "
            "Create it first."
        )
    if not target.exists():
        return None
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if not target.is_file():
        raise OSError(f"{target} is not a regular file. Give the name of a file.")
    # A rename would go straight through the file's write protection.
    if not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only", str(target))
    return target.stat()
