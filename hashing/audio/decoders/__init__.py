"""From one region of a file to samples and gaps."""
