"""The exceptions and the warning class that napari-mrsi raises."""

from os import PathLike, fspath

from pydantic import ValidationError


class MrsiError(ValueError):
    """An error in the user's input. The message names the file, the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     napari_mrsi.load("lost.dcm")
    ... except napari_mrsi.MrsiError as error:
    ...     print(str(error)[:9])
    lost.dcm:
    """

    def __init__(
        self, cause: str, remedy: str = "", source: str | PathLike[str] | None = None
    ) -> None:
        super().__init__(cause, remedy, source)
        self.cause = cause
        self.remedy = remedy
        self.source = None if source is None else fspath(source)

    def __str__(self) -> str:
        text = " ".join(f"{part.rstrip('.')}." for part in (self.cause, self.remedy) if part)
        return f"{self.source}: {text}" if self.source else text


class MrsiWarning(UserWarning):
    """A warning that something was assumed or looks wrong. It does not stop the work."""


class Cancelled(Exception):
    """The caller asked for the work to stop."""


def describe_validation_error(error: ValidationError) -> str:
    """Return the first message of a pydantic error, after the name of the field concerned."""
    first_error = error.errors()[0]
    field_path = ".".join(str(key) for key in first_error["loc"])
    message = first_error["msg"].removeprefix("Value error, ")
    if first_error["type"] == "extra_forbidden":
        message = "there is no such key"
    return f"{field_path}: {message}" if field_path else message
