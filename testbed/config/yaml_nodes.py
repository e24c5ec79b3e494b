"""YAML text to PyYAML's nodes, within limits, and its syntax errors in plain words."""

from pathlib import Path
from typing import Any

import yaml

from testbed.core.errors import InputError
from testbed.core.text_file import line_at

MOST_VALUES = 100_000
DEEPEST = 20
_LONGEST_VALUE = 4096
_CORE = "tag:yaml.org,2002:"
_TEXT_TAGS = {_CORE + name for name in ("str", "python/str", "python/unicode")}
# Any other, such as !include or !env, asks for something that would silently not be done.
_PLAIN_TAGS = {
    None,
    "!",
    *_TEXT_TAGS,
    *(_CORE + name for name in ("int", "float", "bool", "null", "merge", "timestamp")),
}
# By words of PyYAML's own message.
_REMEDIES = {
    "'\\t'": "Use spaces, not tabs.",
    "'`'": "Remove the ``` lines that came with the text.",
    "escape": "In double quotes a backslash begins an escape. Write / in its place, or use single quotes.",
    "quoted scalar": "Close the quotes.",
    "undefined alias": "Mark a block with &name above the *name that repeats it.",
    "duplicate anchor": "Give each &name once.",
}


class _Loader(yaml.BaseLoader):
    """A loader that checks the size limits as it reads, so that it stops early in an oversized file."""

    def __init__(self, text: str, path: Path) -> None:
        super().__init__(text)
        self._path, self._depth, self._values = path, 0, 0

    # Returns a node. Releases of PyYAML's stubs disagree on whether it may be None.
    def compose_node(self, parent: yaml.Node | None, index: Any) -> Any:
        event = self.peek_event()  # type: ignore[no-untyped-call]
        is_key = isinstance(parent, yaml.MappingNode) and index is None
        self._values += not is_key
        if reason := self._refusal(event):
            raise InputError(f"{self._path}:{event.start_mark.line + 1}: {reason}")
        if isinstance(event, yaml.ScalarEvent) and event.tag in _TEXT_TAGS:
            event.style = "'"
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def _refusal(self, event: yaml.Event) -> str | None:
        if self._values > MOST_VALUES:
            return f"The file has more than {MOST_VALUES:,} values. Check that it is the right file."
        if self._depth > DEEPEST:
            return f"The file is nested more than {DEEPEST} deep. Check its brackets."
        if isinstance(event, yaml.ScalarEvent) and len(event.value) > _LONGEST_VALUE:
            return f"This value has more than {_LONGEST_VALUE:,} characters. Check its quotes, or shorten it."
        if isinstance(event, yaml.ScalarEvent) and event.tag not in _PLAIN_TAGS:
            return f"The tag {event.tag!r} is not known. Write the value itself, in quotes if it begins with !."
        return None

    def only_document(self) -> yaml.Node | None:
        """A `---` with nothing after it is no document."""
        root = None
        while self.check_node():
            node = self.get_node()
            if node is not None and node.value != "":
                if root is not None:
                    raise InputError(
                        f"{self._path}:{node.start_mark.line + 1}: A second document begins here. "
                        "Remove the --- above it, or give it a file of its own."
                    )
                root = node
        return root


def compose(text: str, path: Path) -> yaml.Node | None:
    try:
        # Text pasted from a page brings no-break spaces, which look like any other.
        loader = _Loader(text.replace("\u00a0", " "), path)
    except yaml.reader.ReaderError as error:
        line = line_at(text, error.position)
        raise InputError(f"{path}:{line}: This line holds a control character. Remove it.") from error
    try:
        return loader.only_document()
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_error(error, path)) from error
    except InputError:
        raise
    except (ValueError, OverflowError) as error:  # PyYAML trusts the numbers in an escape and in a directive.
        raise InputError(f"{path}:{loader.line + 1}: This is not valid YAML. {_REMEDIES['escape']}") from error


def _syntax_error(error: yaml.MarkedYAMLError, path: Path) -> str:
    said = f"{error.context} {error.problem}"
    remedy = next((text for words, text in _REMEDIES.items() if words in said), "Check indents, colons and brackets.")
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    # An open quote or bracket shows only further down.
    begun = error.context_mark.line + 1 if error.context_mark else line
    context = f" ({error.context}, line {begun})" if begun != line else ""
    return f"{path}:{line}: This is not valid YAML: {error.problem}{context}. {remedy}"
