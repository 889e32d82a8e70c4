"""How a key is declared. Validation, messages, spelling and the JSON Schema all follow from that."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, GetCoreSchemaHandler, SkipValidation, WrapValidator

from metapop.errors import Mistake, suggest
from metapop.readers.given import Given


class Keys(BaseModel):
    """A section of a scenario file, or a table within one."""

    model_config = ConfigDict(extra="forbid", strict=True)
    # Groups of keys that say the same thing in different ways. An override of one drops the other groups.
    rivals: ClassVar[tuple[set[str], ...]] = ()

    @classmethod
    def refuse_unknown(cls, key: str, table: dict[str, Any]) -> None:
        """Check the keys of a table within a `Shape`, which pydantic leaves unchecked."""
        for word in table:
            if word not in cls.model_fields:
                raise Mistake(f"{key}.{word}", f"unknown key; {suggest(word, cls.model_fields)}")


def declare(meaning: str, default: Any = ..., *, if_missing: str = "", **hints: int) -> Any:
    """Declare a key. `if_missing` completes "missing; add". `hints` are JSON Schema's keywords."""
    examples = [if_missing] if if_missing else None
    return Field(default, description=meaning, examples=examples, json_schema_extra={**hints} or None)


@dataclass(frozen=True)
class Shape:
    """What an entry looks like, for editors. Its builder checks it, and can name the strategy or axis."""

    form: Any

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        return handler.generate_schema(Annotated[self.form, SkipValidation])


# A path, or what Python gives in its place.
File = Annotated[str, WrapValidator(lambda entry, check: entry if isinstance(entry, Given) else check(entry))]
Number = float | str
One = Annotated[Any, Shape(Number)]
Row = Annotated[Any, Shape(list[Number])]
OneOrRow = Annotated[Any, Shape(Number | list[Number])]
OneOrSquare = Annotated[Any, Shape(Number | list[list[Number]])]


def _parts(form: Any) -> Iterator[Any]:
    yield form
    for inner in [form.form] if isinstance(form, Shape) else get_args(form):
        yield from _parts(inner)


def tables_in(keys: type[Keys], name: str) -> list[type[Keys]]:
    """Return the tables that this key may hold."""
    parts = _parts(keys.model_fields[name].rebuild_annotation())
    return [
        part for part in parts if not get_origin(part) and isinstance(part, type) and issubclass(part, Keys)
    ]


def choices_in(keys: type[Keys]) -> Iterator[tuple[str, str]]:
    """Yield each word that is a choice, after its key, here and in the tables within."""
    for name, field in keys.model_fields.items():
        for part in _parts(field.rebuild_annotation()):
            yield from ((name, word) for word in get_args(part) if get_origin(part) is Literal)
        for table in tables_in(keys, name):
            yield from choices_in(table)
