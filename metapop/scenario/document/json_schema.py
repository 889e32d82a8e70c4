"""The schema as a JSON Schema, for editors. It knows keys and shapes, and not formulas."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from metapop.scenario.document.schema import schema as file_schema

Schema = dict[str, Any]


class _ForToml(GenerateJsonSchema):
    """TOML has no null: a key is left out instead."""

    def nullable_schema(self, schema: Any) -> Schema:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> Schema:
        is_worth_showing = (
            isinstance(default := schema["default"], int | float | str | list) and default != ""
        )
        return super().default_schema(schema) if is_worth_showing else self.generate_inner(schema["schema"])


def json_schema() -> Schema:
    generated = file_schema().file.model_json_schema(schema_generator=_ForToml)
    schema = _in_place(generated, generated.pop("$defs"))
    for name in file_schema().repeated:
        several = schema["properties"][name]
        schema["properties"][name] = {
            "description": several.pop("description"),
            "anyOf": [several["items"], several | {"minItems": 1}],
        }
    # A fit can do without these.
    lacking = {
        "required": ["initial", "run"],
        "properties": {"run": {"required": schema["properties"]["run"].pop("required")}},
    }
    schema["required"] = [name for name in schema["required"] if name not in lacking["required"]]
    schema |= {"if": {"not": {"required": ["fit"]}}, "then": lacking}
    return {"$schema": "http://json-schema.org/draft-07/schema#", "title": "metapop scenario", **schema}


def _in_place(schema: Any, tables: Schema) -> Any:
    """Inline references, since draft 7 hides a description beside one. Drop titles: they are class names."""
    if isinstance(schema, list):
        return [_in_place(part, tables) for part in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        schema = tables[schema["$ref"].rpartition("/")[2]] | schema
    return {
        word: {name: _in_place(key, tables) for name, key in part.items()}
        if word == "properties"
        else _in_place(part, tables)
        for word, part in schema.items()
        if word not in ("$ref", "title", "examples")
    }
