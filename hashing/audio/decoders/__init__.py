"""The decoders, and what they read and hand on."""
