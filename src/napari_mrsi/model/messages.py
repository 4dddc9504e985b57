"""Warnings and notes for the user, which are carried along with scans, basis sets and fits.

A program that needs to recognise a message tests its code, so the text can be reworded freely.
"""

from dataclasses import replace
from typing import Literal, NamedTuple, Self


class Message(NamedTuple):
    """One message for the user.

    A warning points to something that the user should check. A note reports something that was
    done or assumed automatically.
    """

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
    """A base class for frozen dataclasses that have a field ``messages``."""

    messages: tuple[Message, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of the warnings."""
        return tuple(message.text for message in self.messages if message.level == "warning")

    @property
    def notes(self) -> tuple[str, ...]:
        """The texts of the notes."""
        return tuple(message.text for message in self.messages if message.level == "note")

    def with_messages(self, *messages: Message, replacing: str = "") -> Self:
        """Return a copy with these messages added, and with no message repeated.

        Earlier messages whose code is ``replacing`` are removed.
        """
        earlier = (message for message in self.messages if message.code != replacing)
        unique_messages = tuple(dict.fromkeys((*earlier, *messages)))
        return replace(self, messages=unique_messages)  # type: ignore[type-var]
