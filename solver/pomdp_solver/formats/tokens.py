"""The words of a `.pomdp` file, each with its line number."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pomdp_solver.errors import POMDPError
from pomdp_solver.model import LARGEST_NUMBER

NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
COUNT = re.compile(r"[0-9]{1,100}")
_LINE = re.compile(r"([^\r\n#]*)[^\r\n]*(?:\r\n|\r|\n|$)")
_LOOSE_SIGN = re.compile(r"(?<![^\s:*])([-+])\s+(?=[0-9.])")
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


class Tokens:
    """A stream of words with one word of lookahead. At the end of the file, `next` is empty."""

    def __init__(self, path: Path) -> None:
        try:
            content = path.read_bytes()
        except OSError as error:
            raise POMDPError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        self._path = path
        self._words = _words(_decode(content))
        self.line = 1  # of the word taken last
        self.next, self._next_line = next(self._words, ("", 1))

    def take(self) -> str:
        word, self.line = self.next, self._next_line
        self.next, self._next_line = next(self._words, ("", self.line))
        return word

    def accept(self, word: str) -> bool:
        return self.next == word and bool(self.take())

    def colon(self, after: str) -> None:
        if not self.accept(":"):
            raise self.error(f"'{after}' is followed by {shown(self.next)}. Put a colon after it.")

    def numbers(self, count: int, what: str, *, probabilities: bool) -> tuple[np.ndarray, np.ndarray]:
        """Give the next `count` numbers, and the line of each."""
        values, lines = np.empty(count), np.empty(count, dtype=np.int64)
        for index in range(count):
            if not NUMBER.fullmatch(self.next):
                raise self.error(
                    f"{what} needs {count} number{'s' * (count > 1)}, but after {index} comes "
                    f"{shown(self.next)}. Complete or correct it.",
                    self.line if self.next[:1].isupper() else self._next_line,
                )
            values[index], lines[index] = self.number(self.take(), probability=probabilities), self.line
        return values, lines

    def number(self, word: str, *, probability: bool) -> float:
        value = float(word)
        if probability and not 0 <= value <= 1 + 1e-5:
            raise self.error(f"{shown(word)} is no probability. Give a number from 0 to 1.")
        if abs(value) > LARGEST_NUMBER:
            raise self.error(f"{shown(word)} is too large. Give rewards in a larger unit.")
        return value

    def error(self, message: str, line: int | None = None) -> POMDPError:
        return POMDPError(f"{self._path}, line {line or self.line}: {message}")


def shown(word: str) -> str:
    if not word:
        return "the end of the file"
    return repr(word if len(word) <= 30 else word[:30] + "...")


def _decode(content: bytes) -> str:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(marks):
            return content.decode(encoding, errors="replace")
    if content[:2].count(0) == 1:  # UTF-16 with no mark: every file starts with an ASCII character
        return content.decode("utf-16-le" if content[0] else "utf-16-be", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def _words(text: str) -> Iterator[tuple[str, int]]:
    for number, line in enumerate(_LINE.finditer(text), start=1):
        words = _LOOSE_SIGN.sub(r"\1", line[1])
        for word in words.replace(":", " : ").replace("*", " * ").split():
            yield word, number
