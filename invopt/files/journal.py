"""The finished rows of a run, kept on disk so that --resume can go on from them."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from pathlib import Path

from invopt.files.guard import inputs, note_output
from invopt.files.replacing import write_fault
from invopt.files.text import read_bytes
from invopt.version import VERSION


class Journal:
    """A checkpoint file beside the output, whose name ends in .partial.

    Its first line is a digest of all that the results depend on. Each other line has a row's number
    and its result as JSON.
    """

    def __init__(self, output: Path, settings: object) -> None:
        self.path = output.with_name(f"{output.name}.partial")
        note_output(self.path)
        digest = hashlib.sha256()
        for source in inputs():
            digest.update(read_bytes(source))
        digest.update(ascii((VERSION, settings)).encode())
        self._digest = digest.hexdigest()

    def kept(self) -> dict[int, str]:
        """The rows of an earlier run, if it had the same input and flags."""
        if not self.path.exists():
            return {}
        # Whatever follows the last line break was cut off.
        lines = self.path.read_text(encoding="utf-8", errors="replace").split("\n")[:-1]
        if lines[:1] != [self._digest]:
            return {}
        entries = (line.partition(" ") for line in lines[1:])
        return {int(row): document for row, _, document in entries if row.isdecimal()}

    def begin(self, kept: Mapping[int, str]) -> None:
        """Start the file afresh, with the rows that are kept from an earlier run."""
        self._write("w", f"{self._digest}\n")
        self.add(kept)

    def add(self, documents: Mapping[int, str]) -> None:
        """Append finished rows."""
        self._write("a", "".join(f"{row} {document}\n" for row, document in documents.items()))

    def _write(self, mode: str, text: str) -> None:
        try:
            with self.path.open(mode, encoding="utf-8") as file:
                file.write(text)
        except OSError as error:
            raise write_fault(self.path, error) from None

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
