"""Identifying many uploads against one snapshot."""
