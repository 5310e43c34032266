"""Bringing a catalog up to date with a source of audio."""
