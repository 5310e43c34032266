"""The decoders: from one part of a source to blocks of PCM."""
