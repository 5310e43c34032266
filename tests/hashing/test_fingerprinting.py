import numpy as np

from earmark.hashing.audio.reader import read_audio
from earmark.hashing.document import fingerprint_audio
from earmark.hashing.schemes.registry import SCHEME_NAMES, fingerprint_samples, load_scheme
from support.encoding import encode
from support.listening import Pipe
from support.music import RATE, piece


def test_one_pass_hashes_as_each_scheme_alone_would():
    data = encode("flac", piece(1, 20), RATE)
    schemes = [load_scheme(name) for name in SCHEME_NAMES[:4]]
    beats = []
    info, found = fingerprint_audio(Pipe(data), schemes, on_block=lambda: beats.append(None))
    assert info.seconds == 20
    assert len(beats) > 1
    for scheme in schemes:
        alone = fingerprint_samples(scheme, read_audio(data, scheme.sample_rate))
        assert len(alone) > 0
        assert np.allclose(found[scheme.name].values, alone.values, atol=1e-4)
        assert np.array_equal(found[scheme.name].active, alone.active)
