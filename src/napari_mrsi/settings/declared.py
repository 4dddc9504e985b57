"""The pydantic base class of settings and of prior knowledge, which users write by hand."""

from collections.abc import Iterator
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from napari_mrsi.runtime.errors import MrsiError, describe_validation_error


class Declared(BaseModel):
    """An immutable set of named values, which refuses unknown keys, NaN and infinity.

    A field's ``title`` is its label in a form, and its ``description`` (which states the unit) is
    its tooltip and its help on the command line. A field that is itself a `Declared` is called a
    *group* of settings.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        """Yield the fields that ``repr`` shows, which are those that differ from their defaults."""
        for key, field in type(self).model_fields.items():
            if getattr(self, key) != field.get_default(call_default_factory=True):
                yield key, getattr(self, key)

    @classmethod
    def checked(cls, values: dict[str, Any], source: str | None = None) -> Self:
        """Return an instance built from plain values, or raise `MrsiError` if one is invalid.

        ``source`` is the file that the values came from, which the error names.
        """
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            remedy = cls._remedy_for(error.errors()[0]["loc"])
            raise MrsiError(describe_validation_error(error), remedy, source) from None

    @classmethod
    def _remedy_for(cls, key_path: tuple[int | str, ...]) -> str:
        """Return the advice for an invalid key. A key given outside its group gets a hint."""
        remedy = "Correct or remove it"
        if len(key_path) != 1 or key_path[0] in cls.model_fields:
            return remedy
        key = key_path[0]
        for group, field in cls.model_fields.items():
            if isinstance(field.default, Declared) and key in field.default.model_dump():
                remedy = f"It belongs in a group: {group}={{'{key}': …}}"
        return remedy

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some fields changed.

        Parameters
        ----------
        **changes
            The new values. A new value for a group of settings replaces the whole group, so the
            keys that it leaves out go back to their defaults. In contrast, a group that is passed
            to `fit` as a keyword changes only the keys that it names.

        Returns
        -------
        Self

        Raises
        ------
        MrsiError
            For a key that does not exist, or a value that is not valid.
        """
        return self.checked({**dict(self), **changes})
