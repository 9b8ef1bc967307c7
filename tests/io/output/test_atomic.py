import os
import shutil
import subprocess
import sys

import pytest

from inrgrad.io.output.atomic import Staging, atomic_write, check_destination
from tests.full_disk import files_limited_to


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_the_file_appears_only_when_it_is_complete(tmp_path):
    path = tmp_path / "résumé [1].bin"
    with atomic_write(path, overwrite=False) as file:
        file.write(b"new")
        file.flush()
        assert not path.exists()
    assert path.read_bytes() == b"new"
    assert names(tmp_path) == [path.name]


def test_permissions_are_those_of_an_ordinary_file(tmp_path):
    (tmp_path / "plain").write_bytes(b"")
    with atomic_write(tmp_path / "atomic", overwrite=False):
        pass
    assert (tmp_path / "atomic").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_full_disk_leaves_all_earlier_files_whole(tmp_path):
    for name in "ab":
        (tmp_path / name).write_bytes(b"old")
    failure = pytest.raises(OSError, match=r"cannot write .*b: .*free some space")
    with failure, files_limited_to(1000), Staging(overwrite=True) as staging:
        with staging.open(tmp_path / "a") as file:
            file.write(b"fits")
        with staging.open(tmp_path / "b") as file:
            file.write(bytes(2000))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old", b"old"]


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    path = tmp_path / "a"
    with (
        pytest.raises(FileExistsError, match="overwrite=True"),
        atomic_write(path, overwrite=False),
    ):
        path.write_bytes(b"another run's")
    assert path.read_bytes() == b"another run's"
    assert names(tmp_path) == ["a"]


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "big disk").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "big disk" / "a")
    with atomic_write(tmp_path / "link", overwrite=False) as file:
        file.write(b"new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "big disk" / "a").read_bytes() == b"new"


def test_bad_destinations_are_named(tmp_path):
    (tmp_path / "taken").touch()
    os.mkfifo(tmp_path / "pipe")
    for path, overwrite, message in [
        (tmp_path / "missing" / "a", True, "there is no folder .*missing"),
        (tmp_path / "taken" / "a", True, "there is no folder .*taken"),
        (tmp_path / "taken", False, "taken exists.*overwrite=True"),
        (tmp_path, True, "it is a folder"),
        (tmp_path / "pipe", True, "not an ordinary file"),
        (tmp_path / ("a" * 250), True, "cannot write .*too long"),
    ]:
        with pytest.raises(OSError, match=message):
            check_destination(path, overwrite=overwrite)
    with pytest.raises(OSError, match=r"needs [\d,]+ MB and its disk has"):
        check_destination(tmp_path / "a", overwrite=False, size=shutil.disk_usage(tmp_path).total)
    assert names(tmp_path) == ["pipe", "taken"]


def test_only_a_dead_writers_leftover_is_removed(tmp_path):
    path = tmp_path / "a[0]"
    program = (
        "import pathlib, sys; from inrgrad.io.output.atomic import atomic_write\n"
        "with atomic_write(pathlib.Path(sys.argv[1]), overwrite=False):\n"
        "    print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, path], **pipes) as writer:
        writer.stdout.readline()
        check_destination(path, overwrite=False)
        assert len(names(tmp_path)) == 1
        writer.kill()
    check_destination(path, overwrite=False)
    assert names(tmp_path) == []
