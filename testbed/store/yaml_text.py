"""YAML to plain values that remember their lines.

Every scalar stays a string, and the key's own type decides what it means. So `3.5e9` is a number where one
is wanted, and a radio named `no` or `010` keeps its name.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from testbed.model.errors import InputError

Key = tuple[str | int, ...]

_MOST_VALUES = 100_000
_DEEPEST = 20
_NOTHING = ("", "~", "null", "Null", "NULL")


def key_text(key: Key) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")


@dataclass
class Document:
    path: Path
    value: Any = None
    _lines: dict[Key, int] = field(default_factory=dict)
    _values: int = 0

    @classmethod
    def parse(cls, text: str, path: Path) -> "Document":
        document = cls(path)
        try:
            # Text pasted from a page brings no-break spaces, which look like any other.
            root = yaml.compose(text.replace("\u00a0", " "), Loader=yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            remedy = "Use spaces, not tabs." if "\\t" in str(error.problem) else "Check indents, colons and brackets."
            raise InputError(f"{path}:{line}: This is not valid YAML: {error.problem}. {remedy}") from error
        except yaml.reader.ReaderError as error:
            line = text.count("\n", 0, error.position) + 1
            raise InputError(f"{path}:{line}: This line holds a control character. Remove it.") from error
        except RecursionError as error:
            raise InputError(f"{path}:1: The file is nested too deeply. Check its brackets.") from error
        document.value = None if root is None else document._plain(root, ())
        return document

    def located(self, key: Key, message: str) -> str:
        """`file:line: key: message`. A key that is absent gets the line of the block that lacks it."""
        line = next((self._lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self._lines), 1)
        return f"{self.path}:{line}: " + (f"{key_text(key)}: " if key else "") + message

    def _plain(self, node: yaml.Node, key: Key) -> Any:
        self._values += 1
        if self._values > _MOST_VALUES or len(key) > _DEEPEST:
            raise InputError(self.located(key[:1], "Too many or too deeply nested values. Check the aliases."))
        if isinstance(node, yaml.ScalarNode):
            return None if node.style is None and node.value in _NOTHING else node.value
        if isinstance(node, yaml.SequenceNode):
            self._lines.update({(*key, n): item.start_mark.line + 1 for n, item in enumerate(node.value)})
            return [self._plain(item, (*key, n)) for n, item in enumerate(node.value)]
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for name_node, item in node.value:
            name = name_node.value if isinstance(name_node, yaml.ScalarNode) else "?"
            self._lines[(*key, name)] = name_node.start_mark.line + 1
            if name in own:
                raise InputError(self.located((*key, name), "This key is given twice. Keep one."))
            value = self._plain(item, (*key, name))
            blocks = value if isinstance(value, list) else [value]
            if name == "<<" and all(isinstance(block, dict) for block in blocks):
                for block in blocks:
                    merged = block | merged
            else:
                own[name] = value
        return merged | own
