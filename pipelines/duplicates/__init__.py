"""Finding the recordings that a catalog holds more than once."""
