"""The files that a snapshot names. docs/format.md and README.md here describe them."""
