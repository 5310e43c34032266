"""Searching the uploads that were kept for the tracks that came after them."""
