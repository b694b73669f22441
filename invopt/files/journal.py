"""The finished rows of a run, kept on disk so that --resume can go on from them."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

from invopt.errors import InputError
from invopt.files.records import Record
from invopt.files.results import result_from_dict
from invopt.files.writing import to_json
from invopt.result import Result
from invopt.version import VERSION


class Journal:
    """One JSON line a row, under a digest of all that the row's result depends on."""

    def __init__(self, output: Path, settings: object, *, resume: bool) -> None:
        self.path = output.with_name(f"{output.name}.partial")
        self._salt = f"{VERSION} {settings!r}"
        self._lines: dict[str, str] = {}
        if resume and self.path.exists():
            text = self.path.read_text(encoding="utf-8", errors="replace")
            self._lines = {line[2:34]: line for line in text.split("\n")}
        elif self.path.exists():
            self.discard()

    def _key(self, record: Record) -> str:
        return hashlib.blake2b(ascii((self._salt, record)).encode(), digest_size=16).hexdigest()

    @property
    def has_rows(self) -> bool:
        return bool(self._lines)

    def find(self, record: Record) -> Result | None:
        try:
            return result_from_dict(json.loads(self._lines[self._key(record)])[1])
        except (KeyError, ValueError, TypeError, IndexError):  # Not solved yet, or cut off.
            return None

    def add(self, records: Sequence[Record], results: Sequence[Result]) -> None:
        pairs = zip(records, results, strict=True)
        lines = [to_json([self._key(record), result.to_dict()], None) for record, result in pairs]
        try:
            with self.path.open("a", encoding="utf-8") as file:
                file.write("\n" + "\n".join(lines))
        except OSError as error:
            raise InputError(
                f"{self.path}: it cannot be written ({error.strerror}). Give another -o."
            ) from None

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
