"""What was left out or assumed in reading a file."""

from dataclasses import dataclass, field

_MOST = 50


@dataclass
class Log:
    """Notes on one file.

    Attributes:
        source: What messages call the file.
        notes: Everything that the user should know, the doubts included.
        doubts: What may have been read wrongly. A fit repeats these as warnings.
    """

    source: str
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def place(self, line: int) -> str:
        """A line of the file, for a message."""
        return f"{self.source}, line {line}"

    def note(self, text: str, line: int | None = None) -> None:
        """Record a fact about the file or about one of its lines."""
        self.notes.append(text if line is None else f"line {line}: {text}")

    def doubt(self, text: str, line: int | None = None) -> None:
        """Record a guess, and what to change if it is wrong."""
        if len(self.doubts) < _MOST:
            self.note(text, line)
            self.doubts.append(f"{self.source if line is None else self.place(line)}: {text}")
