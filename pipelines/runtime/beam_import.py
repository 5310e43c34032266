"""Beam, imported without the warnings that it logs about connectors that we do not use."""

import gc
import logging


def _is_error(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR


_root = logging.getLogger()
_root.addFilter(_is_error)
# The import makes little garbage, and looking for it would take a quarter of the time.
_collecting = gc.isenabled()
gc.disable()
try:
    import apache_beam as beam
finally:
    _root.removeFilter(_is_error)
    if _collecting:
        gc.enable()

__all__ = ["beam"]
