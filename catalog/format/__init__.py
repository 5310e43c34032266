"""The files that a snapshot names. docs/format.md describes them."""
