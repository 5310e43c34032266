"""The schemes of the five papers."""
