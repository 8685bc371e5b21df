"""The file format of results and checkpoints: an .npz of arrays and a JSON tree, no pickle."""

import dataclasses
import errno
import hashlib
import io
import json
import math
import os
import typing
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .mixtures.dense import GaussianMixture, from_factors
from .mixtures.low_rank import LowRankMixture

FORMAT_VERSION = 7
# Each member of a zip archive costs time, so arrays up to this size are written into the tree.
INLINE_SIZE = 64
# How a sync says that data were lost. Systems that cannot sync a folder have many other answers.
NOT_WRITTEN = (errno.EIO, errno.ENOSPC, errno.EDQUOT)


class Saved(NamedTuple):
    version: int
    kind: str
    content: Any


@dataclasses.dataclass
class Record:
    """A saved dataclass or named tuple, before `revive` has given it its class."""

    name: str
    fields: dict[str, Any]

    def __getitem__(self, field: str) -> Any:
        return self.fields[field]


def as_path(path: Any, name: str) -> Path:
    """Absolute, so that it names the same file after a model has changed the working folder."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file path, not {path!r:.80}.")
    return Path(path).expanduser().absolute()


def dump(file: BinaryIO, kind: str, content: Any) -> None:
    arrays: dict[str, Any] = {}
    header = {
        "format": "gmki-jax",
        "version": FORMAT_VERSION,
        "kind": kind,
        "content": _strict(_encode(content, arrays)),
    }
    arrays["header"] = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _sync_folder(folder: Path) -> None:
    """Until then, a power cut could undo a renaming in it."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno in NOT_WRITTEN:
            raise


def write(path: Path, kind: str, content: Any) -> None:
    """Replace the file in one step: if the process dies, the old or the new one is whole.

    On return the new one is on the disk, so a journal of what it holds may be cut.
    """
    path = path.resolve()
    partial = path.with_name(path.name + ".partial")
    try:
        with open(partial, "wb") as file:
            dump(file, kind, content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except BaseException:
        if partial.is_file():
            partial.unlink()
        raise
    _sync_folder(path.parent)


def _parse(file: BinaryIO, only: str | None) -> Saved:
    """Of a newer format, only the version."""
    with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        # NumPy stops where an array's own header says, and so may never reach a checksum.
        if archive.zip and (damaged := archive.zip.testzip()):
            raise zipfile.BadZipFile(f"{damaged} fails its checksum")
        header = json.loads(archive["header"].tobytes())
        if (version := int(header["version"])) > FORMAT_VERSION:
            return Saved(version, "", None)
        tree = header["content"] if only is None else header["content"]["dict"][only]
        return Saved(version, header["kind"], _decode(tree, archive))


def from_bytes(data: bytes) -> Any:
    """The content that `dump` has just written."""
    return _parse(io.BytesIO(data), None).content


def read(path: Path, only: str | None = None) -> Saved:
    """A file's content, or `only` one entry of it."""
    with open(path, "rb") as file:
        try:
            saved = _parse(file, only)
        except MemoryError:
            raise
        except Exception as error:  # A damaged byte can upset any of zip's and NumPy's parsers.
            raise ValueError(
                f"{path} is cut short, damaged, or not a gmki-jax file ({type(error).__name__}: "
                f"{error}). It was left untouched: restore it, or choose another path."
            ) from error
    if saved.version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has the newer format version {saved.version}, and this release reads up to "
            f"{FORMAT_VERSION}. It was left untouched: upgrade gmki-jax to open it."
        )
    return saved


def records_of(kind: Any) -> tuple[type, ...]:
    """The dataclasses and named tuples that a value of this type may hold, by its annotations."""
    found, waiting = dict[type, None](), [kind]
    while waiting:
        waiting += typing.get_args(kind := waiting.pop())
        is_record = dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
        if isinstance(kind, type) and is_record and kind not in found:
            found[kind] = None
            waiting += typing.get_type_hints(kind).values()
    return tuple(found)


def revive(tree: Any, classes: Iterable[type]) -> Any:
    """The tree with each `Record` as an instance of the class of its name."""
    by_name = {kind.__name__: kind for kind in classes}

    def revived(node: Any) -> Any:
        if isinstance(node, list):
            return [revived(item) for item in node]
        if isinstance(node, dict):
            return {key: revived(item) for key, item in node.items()}
        return by_name[node.name](**revived(node.fields)) if isinstance(node, Record) else node

    return revived(tree)


def records_in(tree: Any) -> Iterator[Record]:
    """Those in a saved tree, for a migration to change in place."""
    if isinstance(tree, Record):
        yield tree
        tree = tree.fields
    if isinstance(tree, dict | list):
        for item in tree.values() if isinstance(tree, dict) else tree:
            yield from records_in(item)


def records_named(name: str, tree: Any) -> Iterator[Record]:
    return (record for record in records_in(tree) if record.name == name)


def fingerprint(content: Any) -> str:
    arrays: dict[str, Any] = {}
    digest = hashlib.sha256(json.dumps(_encode(content, arrays)).encode())
    for array in arrays.values():
        digest.update(str(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        # A member keeps an array's order in memory, on which the last bits of its products depend.
        if value.size <= INLINE_SIZE and value.dtype.kind in "fiub" and not value.flags.fnc:
            return {
                "values": value.ravel().tolist(),
                "shape": value.shape,
                "dtype": value.dtype.name,
            }
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, GaussianMixture):
        return {"mixture": _encode([value.log_weights, value.means, value.factors], arrays)}
    if isinstance(value, LowRankMixture):
        return {"low_rank": _encode(list(value.tree_flatten()[0]), arrays)}
    is_tuple = isinstance(value, tuple)
    names = value._fields if is_tuple else [field.name for field in dataclasses.fields(value)]
    fields = {name: getattr(value, name) for name in names}
    return {"record": type(value).__name__} | _encode(fields, arrays)


def _strict(tree: Any) -> Any:
    """With NaN and the infinities, which JSON lacks, spelt out."""
    if isinstance(tree, float) and not math.isfinite(tree):
        return {"float": str(tree)}
    if isinstance(tree, list):
        return [_strict(item) for item in tree]
    return {key: _strict(item) for key, item in tree.items()} if isinstance(tree, dict) else tree


def _decode(node: Any, archive: Any) -> Any:
    if isinstance(node, list):
        return [_decode(item, archive) for item in node]
    if not isinstance(node, dict):
        return node
    if "float" in node:
        return float(node["float"])
    if "values" in node:
        return np.array(_decode(node["values"], archive), node["dtype"]).reshape(node["shape"])
    if "array" in node:
        return archive[node["array"]]
    if "mixture" in node:
        return from_factors(*_decode(node["mixture"], archive))
    if "low_rank" in node:
        return LowRankMixture(*_decode(node["low_rank"], archive))
    fields = {key: _decode(item, archive) for key, item in node["dict"].items()}
    return Record(node["record"], fields) if "record" in node else fields
