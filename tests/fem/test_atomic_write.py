import errno
import os
import stat

import pytest

from fem import InputError
from fem._atomic import atomic_write


def write(path, content=b"new"):
    with atomic_write(path) as file:
        file.write(content)


def test_the_old_file_stays_until_the_end(tmp_path):
    path = tmp_path / "out"
    path.write_bytes(b"old")
    path.chmod(0o604)
    with atomic_write(str(path)) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    assert path.read_bytes() == b"new"
    assert stat.S_IMODE(path.stat().st_mode) == 0o604
    assert list(tmp_path.iterdir()) == [path]


def test_a_new_file_follows_the_umask(tmp_path):
    path = tmp_path / ("x" * 255)
    previous = os.umask(0o027)
    try:
        write(path)
    finally:
        os.umask(previous)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt),
        (OSError(errno.ENOSPC, "No space left on device"), InputError),
        (FileNotFoundError(errno.ENOENT, "No such file", "another"), FileNotFoundError),
    ],
)
def test_a_failure_leaves_no_trace(tmp_path, error, expected):
    path = tmp_path / "out"
    path.write_bytes(b"old")
    with pytest.raises(expected), atomic_write(path) as file:
        file.write(b"new")
        raise error
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_stays_a_link(tmp_path):
    (tmp_path / "link").symlink_to("target")
    write(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "target").read_bytes() == b"new"


def test_bad_places(tmp_path):
    with pytest.raises(InputError, match=r"missing.out: the folder .* does not exist"):
        write(tmp_path / "missing" / "out")
    with pytest.raises(InputError, match="it is a folder"):
        write(tmp_path)
    with pytest.raises(InputError, match=r"Cannot write .*xxx"):
        write(tmp_path / ("x" * 300))
    assert list(tmp_path.iterdir()) == []


def test_a_read_only_file_is_kept(tmp_path, monkeypatch):
    write(tmp_path / "out", b"old")
    monkeypatch.setattr(os, "access", lambda *_: False)  # real permissions do not bind the superuser
    with pytest.raises(InputError, match="out: it is read-only"):
        write(tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == b"old"
