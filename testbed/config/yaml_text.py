"""YAML to plain values that remember their lines.

Every scalar stays a string, and the key's own type decides what it means. So `3.5e9` is a number where one
is wanted, and a radio named `no` or `010` keeps its name.
"""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from testbed.config.yaml_nodes import DEEPEST, MOST_VALUES, compose
from testbed.core.errors import InputError

Key = tuple[str | int, ...]
# A block's values by name, each with the line of its key.
_Entries = dict[str, tuple[int, yaml.Node]]

MOST_BYTES = 2**22
_NOTHING = ("", "~", "null", "Null", "NULL")
# The quotes of word processors, which to YAML are letters.
_CURLY = "\u2018\u2019\u201a\u201c\u201d\u201e"
_CURLY_QUOTED = re.compile(f"[{_CURLY}]([^{_CURLY}]*)[{_CURLY}]")
_CURLY_LEFT_OPEN = re.compile(f"[\u201c\u201e][^{_CURLY}]*")


def key_text(key: Key) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")


@dataclass
class Document:
    """`scalars` holds every string of `value` by its key. `uneven_lists` are those spaced like `[0,5, 1]`."""

    path: Path
    value: Any = None
    scalars: dict[Key, str] = field(default_factory=dict)
    uneven_lists: list[Key] = field(default_factory=list)
    _lines: dict[Key, int] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str, path: Path) -> "Document":
        document, root = cls(path), compose(text, path)
        document.value = None if root is None else _Expansion(document).plain(root, ())
        return document

    def line(self, key: Key) -> int:
        """A key that is absent gets the line of the block that lacks it."""
        return next((self._lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self._lines), 1)

    def located(self, key: Key, message: str) -> str:
        """`file:line: key: message`."""
        return f"{self.path}:{self.line(key)}: " + (f"{key_text(key)}: " if key else "") + message


class _Expansion:
    """Writes out aliases and merges, which can make a few lines stand for any amount."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._values = self._merged = self._characters = 0
        self._blocks: dict[yaml.Node, _Entries] = {}

    def plain(self, node: yaml.Node, key: Key) -> Any:
        self._values += 1
        self._check_size(key, len(key))
        lines = self._document._lines
        if isinstance(node, yaml.ScalarNode):
            if node.style is None and node.value in _NOTHING:
                return None
            return self._document.scalars.setdefault(key, self._text(node, key))
        if isinstance(node, yaml.SequenceNode):
            if node.flow_style and {b.start_mark.index - a.end_mark.index > 1 for a, b in pairwise(node.value)} == {
                False,
                True,
            }:
                self._document.uneven_lists.append(key)
            lines.update({(*key, n): item.start_mark.line + 1 for n, item in enumerate(node.value)})
            return [self.plain(item, (*key, n)) for n, item in enumerate(node.value)]
        entries = self._entries(node, key, 0)
        self._characters += sum(map(len, entries))
        lines.update({(*key, name): line for name, (line, _) in entries.items()})
        return {name: self.plain(item, (*key, name)) for name, (_, item) in entries.items()}

    def _check_size(self, key: Key, depth: int) -> None:
        if depth > DEEPEST:
            message = f"Aliases nest this more than {DEEPEST} deep, or within itself. Check each *name."
        elif max(self._values, self._merged) > MOST_VALUES or self._characters > MOST_BYTES:
            message = f"Aliases make this over {MOST_VALUES:,} values or {MOST_BYTES >> 20} MiB. Check each *name."
        else:
            return
        raise InputError(self._document.located(key[:1], message))

    def _text(self, node: yaml.ScalarNode, key: Key) -> str:
        self._characters += len(node.value)
        if node.style is None and _CURLY_LEFT_OPEN.fullmatch(node.value):
            self._document._lines[key] = node.start_mark.line + 1
            raise InputError(self._document.located(key, 'Curly quotes do not hold a value together. Use " for both.'))
        quoted = _CURLY_QUOTED.fullmatch(node.value) if node.style is None else None
        return quoted[1] if quoted else node.value

    def _entries(self, node: yaml.Node, key: Key, merges_deep: int) -> _Entries:
        if node in self._blocks:
            return self._blocks[node]
        own: _Entries = {}
        merged: _Entries = {}
        for name_node, item in node.value:
            name = self._text(name_node, key) if isinstance(name_node, yaml.ScalarNode) else "?"
            line = self._document._lines[(*key, name)] = name_node.start_mark.line + 1
            if name in own:
                message = f"This key is given twice, first on line {own[name][0]}. Keep one."
                raise InputError(self._document.located((*key, name), message))
            blocks = item.value if isinstance(item, yaml.SequenceNode) else [item]
            if name != "<<":
                own[name] = line, item
            elif not all(isinstance(block, yaml.MappingNode) for block in blocks):
                message = "This takes a block of keys. Write it like <<: *name, with &name before that block."
                raise InputError(self._document.located((*key, name), message))
            else:
                for block in blocks:
                    self._check_size(key or (name,), merges_deep)
                    theirs = self._entries(block, key, merges_deep + 1)
                    self._merged += len(theirs) or 1
                    merged.update({other: entry for other, entry in theirs.items() if other not in merged})
        return self._blocks.setdefault(node, merged | own)
