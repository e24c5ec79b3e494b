"""The JSON Schema of lab files, for editors. `lab.schema.json`, beside this file, is a copy of it.

It checks each key by itself, and the range only of a number without a unit. The reader checks the rest.
"""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from testbed.config.lab import Lab

_MERGE = {"description": "Takes the keys of another block, as in <<: *name.", "type": ["object", "array"]}
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


class _ForEditors(GenerateJsonSchema):
    """Draft 7, which is the newest that all YAML editors know."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        block = super().model_schema(schema)
        block["properties"]["<<"] = _MERGE
        # Some parsers leave a merge as a key, and then what is required may be in the other block.
        if required := block.pop("required", None):
            block |= {"if": {"required": ["<<"]}, "else": {"required": required}}
        return block

    def tuple_schema(self, schema: core_schema.TupleSchema) -> JsonSchemaValue:
        listed = super().tuple_schema(schema)
        if "prefixItems" in listed:  # Positions and complex numbers, whose parts are alike.
            listed["items"] = listed.pop("prefixItems")[0]
        return listed

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        """An editor types the default in, which helps only if it is a plain value."""
        key = super().default_schema(schema)
        if not isinstance(key.get("default"), str | int | float):
            key.pop("default", None)
        return key


def _with_standard_bounds(schema: Any) -> Any:
    """pydantic keeps its own names for the bounds of a number that has a parser before it."""
    if isinstance(schema, dict):
        return {_BOUNDS.get(word, word): _with_standard_bounds(part) for word, part in schema.items()}
    return list(map(_with_standard_bounds, schema)) if isinstance(schema, list) else schema


def schema_text() -> str:
    """Return the schema as JSON. It lists the drivers that are installed here."""
    schema = Lab.model_json_schema(ref_template="#/definitions/{model}", schema_generator=_ForEditors)
    schema["definitions"] = schema.pop("$defs")
    schema |= {"$schema": "http://json-schema.org/draft-07/schema#", "title": "ota-testbed lab file"}
    return json.dumps(_with_standard_bounds(schema), indent=1, sort_keys=True) + "\n"
