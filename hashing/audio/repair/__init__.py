"""Decoding past damage, with silence for what is lost so that later times stay right."""
