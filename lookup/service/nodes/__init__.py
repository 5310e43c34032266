"""A catalog served in parts: the nodes that hold them, and the front that asks them all."""
