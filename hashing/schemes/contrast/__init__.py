"""`contrast`, the default scheme: signs of a learned projection of local spectral contrast."""

from earmark.hashing.schemes.contrast.anchors import AnchoredContrast
from earmark.hashing.schemes.contrast.scheme import Contrast

__all__ = ["AnchoredContrast", "Contrast"]
