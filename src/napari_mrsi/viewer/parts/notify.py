"""Shows information, warnings and errors to the user, as napari's notifications."""

from collections.abc import Iterator
from contextlib import contextmanager

from napari.utils import notifications

from napari_mrsi.runtime.errors import MrsiError


def inform(text: str) -> None:
    """Show a piece of information."""
    notifications.show_info(_as_plain_text(text))


def warn(text: str) -> None:
    """Show a warning."""
    notifications.show_warning(_as_plain_text(text))


def show_error(error: BaseException) -> None:
    """Show an error.

    An `MrsiError` means bad input, so only its message is shown. Any other error is shown with the
    traceback that a bug report needs.
    """
    if isinstance(error, MrsiError):
        notifications.show_error(_as_plain_text(str(error)))
    else:
        notifications.notification_manager.receive_error(type(error), error, error.__traceback__)


@contextmanager
def reporting_errors() -> Iterator[None]:
    """Catch any `MrsiError` in the ``with`` block, and show it as a notification."""
    try:
        yield
    except MrsiError as error:
        show_error(error)


def _as_plain_text(text: str) -> str:
    """Return the text with a zero-width space after each "<", so that it cannot be read as HTML."""
    return text.replace("<", "<\u200b")
