"""What the reader assumed, and what it warns of, in one source."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from jaxcop.core.errors import InputError


class NoTableError(InputError):
    """A source holds no numbers at all, as a sheet of notes does."""


@dataclass
class Log:
    """Messages about the source called `name`."""

    name: str
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    settled: dict[str, str] = field(default_factory=dict)
    """Conventions that this source proved, or that an earlier file of the same run did."""

    def note(self, message: str) -> None:
        """Record an assumption."""
        self.notes.append(message)

    def warn(self, message: str) -> None:
        """Record a warning."""
        self.warnings.append(f"{self.name}: {message}")

    def error(self, message: str, row: object = None, column: object = None) -> InputError:
        """An error that names the source, and the row and column if they are given."""
        parts = [self.name] + [
            f"{word} {at}" for word, at in (("row", row), ("column", column)) if at is not None
        ]
        return InputError(f"{', '.join(parts)}: {message}")

    def no_table(self, message: str) -> NoTableError:
        """The error for a source that holds no numbers."""
        return NoTableError(f"{self.name}: {message}")


def distinct_warnings(logs: Iterable[Log]) -> list[str]:
    """Each of the logs' warnings once."""
    return list(dict.fromkeys(message for log in logs for message in log.warnings))
