"""The lab file: its model, its YAML, its schema and its error messages. Private."""
