"""The folder of one run: a fresh copy of the model's folder, which no model file may leave."""

import contextlib
import fnmatch
import os
import shutil
import stat
from collections.abc import Collection
from pathlib import Path, PureWindowsPath

from .._arguments import FilePath


def locate(folder: Path, name: FilePath) -> Path:
    """The file `name` in `folder`, found as Windows would: backslashes and any letter case work."""
    path = folder
    for part in Path(os.fspath(name).replace("\\", "/")).parts:
        if not os.path.lexists(path / part):
            with contextlib.suppress(OSError):
                alike = [other for other in os.listdir(path) if other.lower() == part.lower()]
                part = alike[0] if len(alike) == 1 else part
        path = path / part
    return path


def model_file(folder: Path, name: FilePath) -> str:
    """The path of a model's input or output file, relative to `folder`, with links followed."""
    path = Path(os.path.realpath(locate(folder, name)))
    if PureWindowsPath(name).anchor or folder not in path.parents:
        raise ValueError(
            f"The model file {os.fspath(name)!r} leaves the run's folder, so parallel runs would "
            f"share it. Give a relative path that stays inside {folder}, also through any symbolic "
            "link."
        )
    return path.relative_to(folder).as_posix()


def copy_folder(
    source: Path, target: Path, omit: Collection[str], exclude: Collection[str], below: str = ""
) -> None:
    """Copy all but the lower-case paths in `omit` and those that match a pattern in `exclude`.

    A symbolic link into `source` points into the copy. Any other keeps its target.
    """
    with os.scandir(source / below) as entries:
        for entry in entries:
            name = below + entry.name
            if name.lower() in omit or any(fnmatch.fnmatch(name, pattern) for pattern in exclude):
                continue
            copy = target / name
            if entry.is_symlink():
                end = Path(os.path.realpath(entry))
                if end.is_relative_to(source):
                    end = Path(os.path.relpath(end, (source / name).parent))
                copy.symlink_to(end, entry.is_dir())
            elif entry.is_dir():
                copy.mkdir()
                copy_folder(source, target, omit, exclude, name + "/")
            elif entry.is_file():
                # A temporary file, such as a checkpoint being saved, may be gone by now.
                with contextlib.suppress(FileNotFoundError):
                    found = entry.stat()
                    shutil.copyfile(entry, copy)
                    copy.chmod(stat.S_IMODE(found.st_mode) & 0o777 | stat.S_IWUSR)
                    os.utime(copy, ns=(found.st_atime_ns, found.st_mtime_ns))
