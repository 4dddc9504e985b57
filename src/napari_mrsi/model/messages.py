"""What the user is told about a fit. Logic reads a message's code, and never its text."""

from dataclasses import replace
from typing import Literal, NamedTuple, Self


class Message(NamedTuple):
    """A warning is to be checked; a note says what was done or assumed without being asked."""

    code: str
    level: Literal["warning", "note"]
    text: str

    @classmethod
    def warning(cls, code: str, text: str) -> "Message":
        return cls(code, "warning", text)

    @classmethod
    def note(cls, code: str, text: str) -> "Message":
        return cls(code, "note", text)


class WithMessages:
    """A frozen dataclass with a field ``messages``."""

    messages: tuple[Message, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(each.text for each in self.messages if each.level == "warning")

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(each.text for each in self.messages if each.level == "note")

    def with_messages(self, *messages: Message, replacing: str = "") -> Self:
        """A copy with these messages too, each once, and without those of code ``replacing``."""
        kept = (each for each in self.messages if each.code != replacing)
        return replace(self, messages=tuple(dict.fromkeys((*kept, *messages))))  # type: ignore[type-var]
