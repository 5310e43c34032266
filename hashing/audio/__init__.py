"""From the bytes of any file to mono samples.

`plan` works out what a file holds, with the parsers in `formats`. `reading` runs the `decoders`
over that plan and gives `events`, which `reader`, `upload` and the monitor consume.
"""
