"""Reads a file's bytes, and decodes them however the file was saved.

The encoding is the first of: the one given, that of a byte-order mark, UTF-16 by its zero bytes,
UTF-8, and a Windows code page that is guessed, with a note.
"""

from __future__ import annotations

import codecs
import io
import sys
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

from invopt.errors import InputError
from invopt.files.guard import note_input

MOST_BYTES = 500_000_000
STANDARD_INPUT = Path("-")

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 932, 936, 949, 950)]


def read_bytes(path: Path, most: int = MOST_BYTES) -> bytes:
    """The content of a file, or of standard input, if it has at most so many bytes.

    Standard input is read once, and gives the same bytes when asked again.
    """
    try:
        if path == STANDARD_INPUT:
            note_input(path, sys.stdin)
            content = _standard_input(sys.stdin, most)
        else:
            with path.open("rb") as file:
                note_input(path, file)
                size = path.stat().st_size
                if 0 < size <= most and path.is_file():
                    return file.read()
                content = None if size > most else _read_up_to(file, most)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError("there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"it cannot be read ({cause}). Give the path of a file.") from None
    if content is None:
        raise InputError(f"it is larger than {most // 10**6} MB. Split it.")
    return content


@lru_cache(maxsize=1)
def _standard_input(stream: IO[str] | None, most: int) -> bytes | None:
    if stream is None:
        raise OSError(0, "standard input is closed")
    return _read_up_to(getattr(stream, "buffer", stream), most)


def _read_up_to(stream: IO[Any], most: int) -> bytes | None:
    """The stream's bytes, or None if it has more. A pipe does not tell its size beforehand."""
    content = io.BytesIO()
    while piece := stream.read(2**20):
        content.write(piece.encode() if isinstance(piece, str) else piece)
        if content.tell() > most:
            return None
    return content.getvalue()


def beginning(content: bytes) -> str:
    """Enough of the text to tell its format, whatever its encoding."""
    encoding = _unicode_encoding(content) or "utf-8"
    return content[:1_000_000].decode(encoding, errors="replace").lstrip("\ufeff")


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, without a byte-order mark. A guess at a code page is added to the notes."""
    encoding = encoding or _unicode_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f'"{encoding}" is no known encoding. Give one like cp1252.') from None
    except UnicodeError as error:
        if encoding or not (encoding := _guessed_encoding(content)):
            place = getattr(error, "start", 0)
            raise InputError(
                f"byte {place} is not {encoding or 'UTF-8'} text. Save the file as UTF-8, "
                "or name its encoding with --encoding."
            ) from None
        text = content.decode(encoding, errors="replace")
        notes.append(
            f"it is not valid UTF-8, and was read as {encoding}. "
            "If names look wrong, give --encoding."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("it is not a text file. Check that its ending matches its format.")
    if not text or text.isspace():
        raise InputError("it is empty. Run invopt example for a file to start from.")
    return text


def as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """What `decode` gives, as UTF-8. Plain ASCII is not copied."""
    is_plain = content.isascii() and b"\0" not in content and not content.endswith(b"\x1a")
    return content if is_plain and not encoding else decode(content, encoding, notes).encode()


def lines_of(text: str) -> Iterator[str]:
    """The lines with their endings. StringIO would take four bytes for each letter."""
    content = io.BytesIO(text.encode(errors="surrogatepass"))
    return io.TextIOWrapper(content, "utf-8", errors="surrogatepass", newline="")


def count_lines(text: str) -> int:
    breaks = max(text.count("\n"), text.count("\r") if "\r" in text else 0)
    return breaks if text.endswith(("\n", "\r")) else breaks + 1


def _unicode_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes show it."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 still shows in the zero half of each plain letter.
    start = content[:400]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) and start.count(0) < 0.6 * len(start):
            return encoding
    return None


def _guessed_encoding(content: bytes) -> str | None:
    """The likeliest encoding of bytes that are not valid UTF-8. It may be damaged UTF-8."""
    from charset_normalizer import from_bytes

    # Text in a code page almost never forms UTF-8 letters by chance.
    letters = [letter for letter in content.decode(errors="replace") if not letter.isascii()]
    if 5 * letters.count("\ufffd") < len(letters):
        return "utf-8"
    sample = b"\n".join([line for line in content.splitlines() if not line.isascii()][:500])
    matches = list(from_bytes(sample, cp_isolation=_CODE_PAGES))
    try:
        western = sample.decode("cp1252")
    except UnicodeError:
        return matches[0].encoding if matches else None
    # A few accents fit many code pages. Western text has them singly, among plain letters.
    in_runs = sum(not (a.isascii() or b.isascii()) for a, b in pairwise(western))
    looks_western = 3 * in_runs <= sum(not letter.isascii() for letter in western)
    fits = any("cp1252" in match.could_be_from_charset for match in matches)
    if not matches or (looks_western and (fits or matches[0].encoding not in ("cp1250", "cp1257"))):
        return "cp1252"
    return matches[0].encoding
