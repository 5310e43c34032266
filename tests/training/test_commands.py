"""What `python -m training` refuses, and the fit of the score."""

import numpy as np
import pytest

from earmark.hashing.schemes.contrast import scheme
from earmark.lookup.engines.contrast.scoring import RunMeasures, exposure
from training.__main__ import main
from training.score import fitted
from training.trials import Trial


def test_the_projections_that_catalogs_depend_on_are_not_overwritten(capsys):
    before = scheme.SHIPPED.read_bytes()
    assert main(["projections", "--output", str(scheme.SHIPPED.parent)]) == 1
    assert "catalogs may depend on it" in capsys.readouterr().err
    assert scheme.SHIPPED.read_bytes() == before


def test_missing_folders_are_named(tmp_path, capsys):
    assert main(["score", "--output", str(tmp_path / "model.json"), "--rooms", str(tmp_path)]) == 1
    assert "--singing, --speech, --noise, --speakers" in capsys.readouterr().err


def test_the_fit_finds_the_tail_and_the_likenesses_that_were_put_in():
    rng, location, scale = np.random.default_rng(0), 20, 10

    def evidence(score, share):
        return [
            RunMeasures(restored, warped, score, share, 0.4, 0.9, 70, 1.5, 0.1)
            for restored in (False, True)
            for warped in (False, True)
        ]

    def trial(seconds):
        by_chance = rng.gumbel(location + scale * np.log(exposure(10, 20)), scale) ** 0.5
        roles = {
            "copy": evidence(rng.uniform(9, 40), rng.uniform(0.6, 1)),
            "likeness": evidence(rng.uniform(9, 30), rng.uniform(0.2, 0.55)),
            "chance": evidence(by_chance, 0.2),
        }
        return Trial("clean", seconds, 20, True, roles)

    fit = fitted([trial(seconds) for seconds in [10] * 1500 + [2] * 100]).heard
    # The score that chance reaches once in 1,000 such queries.
    far = np.log(1000 * exposure(10, 20))
    reached = (fit.plain_tail.location + fit.plain_tail.scale * far) ** 0.5
    assert reached == pytest.approx((location + scale * far) ** 0.5, abs=0.5)
    alike, copy = (fit.copy_odds(evidence(20, share)[0]) for share in (0.4, 0.9))
    assert alike < fit.likely_copy < fit.sure_copy < copy
