"""From bytes to mono samples. `reader` is the way in."""
