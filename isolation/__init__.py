"""Processes in which a crash, a hang or a lack of memory costs one call and not the program."""
