"""What all the readers share: bounded reading, encodings, numbers, names and error messages."""

import codecs
import gzip
import io
import math
import re
import stat
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from ...._arguments import FilePath

# Bytes in any one file, also after decompression. It holds 300 realisations of 200,000 parameters,
# and reading it takes several times as much memory.
LARGEST_FILE = 2**30
# The limit of PEST++, which is also the width of a name in its binary files.
LONGEST_NAME = 200
# Each template or instruction file, with the model's file that belongs to it.
Pairs = Mapping[str, FilePath] | Iterable[tuple[FilePath, FilePath]]
# A line's number, counted from 1, and its text.
Line = tuple[int, str]

_UTF16 = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
_CHUNK = 2**20  # bytes expanded at a time, which is how far the limit can be overshot
_GZIP = b"\x1f\x8b\x08"
# Fortran writes D for E, and drops the letter when the exponent has three digits.
_FORTRAN = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[dD]([+-]?\d+)|([+-]\d+))")
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|“([^“”]*)”|(\S+)""")
_QUOTED_OR_COMMENT = re.compile(r""""[^"]*"|'[^']*'|(?<!\S)(#)""")


def fault(path: FilePath, line: int | None, message: str) -> ValueError:
    """The error for a fault in a file. `line` is `None` where it concerns the whole file."""
    return ValueError(f"{path}{'' if line is None else f', line {line}'}: {message}")


def shown(text: str) -> str:
    """Text from a file, quoted and cut to a length that suits a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def some(names: Sequence[str]) -> str:
    rest = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
    return ", ".join(map(shown, names[:3])) + rest


def read_bytes(path: Path) -> bytes:
    """The content of an ordinary file, decompressed if it is in gzip's format."""
    limit = f"the limit of {LARGEST_FILE:,} bytes"
    try:
        found = path.stat()
        if not stat.S_ISREG(found.st_mode):
            raise fault(path, None, "This is not an ordinary file. Check the name.")
        if found.st_size > LARGEST_FILE:
            raise fault(path, None, f"The file has {found.st_size:,} bytes, which is over {limit}.")
        data = path.read_bytes()
        if not data.startswith(_GZIP):
            return data
        # The last four bytes state the expanded size. They may lie, so the reading is bounded too.
        if int.from_bytes(data[-4:], "little") <= LARGEST_FILE:
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
                expanded = io.BytesIO()
                while expanded.tell() <= LARGEST_FILE:
                    if not expanded.write(file.read(_CHUNK)):
                        return expanded.getvalue()
        raise fault(path, None, f"The compressed file expands to over {limit}, or is cut short.")
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise fault(path, None, f"The file cannot be read: {reason}.") from None


def is_binary(data: bytes) -> bool:
    """Whether it starts as a binary matrix does, with small integers and so with zero bytes."""
    # The integers -2 and -257 start as UTF-16 does, but go on with two bytes that no text has.
    is_utf16 = data.startswith(_UTF16) and data[2:4] != b"\xff\xff"
    return b"\0" in data[:12] and not is_utf16


def decoded(data: bytes, keep_bytes: bool = False) -> str:
    """Text with plain line ends. With `keep_bytes`, what is not UTF-8 can be written back as is."""
    if data.startswith(_UTF16):
        text = data.decode("utf-16", "replace")
    else:
        try:
            text = data.decode("utf-8-sig", "surrogateescape" if keep_bytes else "strict")
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    # Two conversions to Windows line ends leave two carriage returns. DOS ends a file with Ctrl-Z.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").removesuffix("\x1a")
    return text if "\n" in text else text.replace("\r", "\n")


def read_text(path: Path, data: bytes | None = None, keep_bytes: bool = False) -> str:
    """The text of a file that a person wrote. Pass `data` if it has been read already."""
    text = decoded(read_bytes(path) if data is None else data, keep_bytes)
    if (at := text.find("\0")) >= 0:
        line = text.count("\n", 0, at) + 1
        raise fault(path, line, "The file is not plain text. Save it as text in UTF-8.")
    return text


def content_lines(text: str) -> list[Line]:
    """The lines that hold more than blanks and a comment, which starts at a word's leading #."""
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if "#" in line:
            starts = (found.start() for found in _QUOTED_OR_COMMENT.finditer(line) if found[1])
            line = line[: next(starts, None)]
        if line := line.strip():
            lines.append((number, line))
    return lines


def words(line: str) -> list[str]:
    """The words of a line, of which a quoted one may hold blanks."""
    if '"' not in line and "'" not in line and "“" not in line:
        return line.split()
    return ["".join(groups) for groups in _WORD.findall(line)]


def number(text: str) -> float | None:
    """A finite number as C or Fortran writes it, or `None`."""
    try:
        value = float(text)
    except ValueError:
        found = _FORTRAN.fullmatch(text.strip())
        if found is None or (found[3] and "." not in found[1]):  # 2020-01 is a date.
            return None
        value = float(f"{found[1]}e{found[2] or found[3]}")
    return value if math.isfinite(value) and "_" not in text else None


def count(text: str) -> int | None:
    """A whole number that is not negative, or `None`. No file holds one of over 18 digits."""
    return int(text) if re.fullmatch(r"\+?[0-9]{1,18}", text) else None


def delimiter(path: Path, lines: list[str], keywords: tuple[str, ...]) -> tuple[int, str]:
    """The number of a first line such as "ptf ~", and the character that it declares."""
    is_content = lambda line: line.strip() and not line.lstrip().startswith("#")
    at = next((i for i, line in enumerate(lines) if is_content(line)), 0)
    found = re.fullmatch(r"(\w{3})\s*([^\w\s])(\s+#.*)?", lines[at].strip())
    if found is None or found[1].lower() not in keywords:
        raise fault(
            path,
            at + 1,
            f"The file must start with {keywords[0]} and a delimiter, as in '{keywords[0]} ~', but "
            f"starts with {shown(lines[at])}.",
        )
    return at + 1, found[2]


def as_pairs(pairs: Pairs, name: str) -> list[tuple[FilePath, FilePath]]:
    found: list = list(pairs.items() if isinstance(pairs, Mapping) else pairs)
    if not found or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in found):
        raise ValueError(
            f"{name} must be a dict, or a list of pairs, that gives the model's file for each of "
            f"PEST's files, not {pairs!r:.80}."
        )
    return found


def positions(names: Iterable[str], what: str) -> dict[str, int]:
    """Where each name stands, in lower case."""
    found: dict[str, int] = {}
    for at, name in enumerate(names):
        if found.setdefault(name.lower(), at) != at:
            raise ValueError(f"{what} has {shown(name)} twice. Names ignore letter case.")
    return found
