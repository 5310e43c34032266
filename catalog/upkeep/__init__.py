"""Takedowns, rollback, gc, verify and status."""
