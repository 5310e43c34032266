"""Deciding whether to block, review or allow an upload."""
