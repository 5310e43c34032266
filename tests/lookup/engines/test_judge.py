"""The two questions of the fitted model: whether a run is chance, and whether it is a copy."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.lookup.engines.contrast.scoring import (
    SURE,
    Model,
    RunMeasures,
    Scorer,
    pooled,
    shipped,
)

CLEAR_COPY = RunMeasures(
    restored=True,
    warped=False,
    standard_score=60,
    share=1,
    peak=0.75,
    clarity=0.92,
    frames=78,
    repeats=1.5,
    unevenness=0.04,
)
DROWNED_COPY = CLEAR_COPY._replace(
    standard_score=15, share=0.8, peak=0.24, clarity=0.3, unevenness=0.09, recurrence=0.4
)


def scoring(judge, score, evidence=CLEAR_COPY):
    return evidence._replace(standard_score=evidence.standard_score * score / judge.score(evidence))


@given(rate=st.floats(1e-12, 0.5), hours=st.floats(0, 1e7), warped=st.booleans())
def test_the_threshold_is_the_score_of_that_chance(rate, hours, warped):
    judge = Scorer(10, hours, 65, rate)
    threshold = judge.threshold(restored=True, warped=warped)
    below, at, above = (
        judge.log_doubt([scoring(judge, threshold + more, CLEAR_COPY._replace(warped=warped))])
        for more in (-0.01, 0, 0.01)
    )
    assert 1 - judge.confidence(at) == pytest.approx(rate, rel=1e-3)
    assert judge.accepts(above) and not judge.accepts(below)


@pytest.mark.parametrize("more", [(1000, 1000, 65), (100, 10_000, 65), (100, 1000, 650)])
def test_ten_times_the_trials_make_a_score_ten_times_as_common(more):
    base = Scorer(100, 1000, 65)
    evidence = [scoring(base, 14, CLEAR_COPY._replace(warped=True))]
    assert Scorer(*more).log_doubt(evidence) == pytest.approx(
        base.log_doubt(evidence) + math.log(10)
    )


def test_a_loop_in_clear_music_is_a_likeness_and_a_weaker_drowned_run_is_a_copy():
    judge = Scorer(10, 100, 65)
    alike = CLEAR_COPY._replace(
        standard_score=28, share=0.42, peak=0.36, repeats=2, unevenness=0.14, recurrence=0.9
    )
    assert judge.score(alike) > judge.threshold(restored=True, warped=False)
    assert not judge.accepts(judge.log_doubt([alike]))
    assert judge.accepts(judge.log_doubt([DROWNED_COPY]))
    assert judge.log_doubt([alike, CLEAR_COPY]) < math.log(SURE)


def test_pieces_pay_for_the_choice_of_their_places():
    scores = [pooled(CLEAR_COPY, pieces, 8000).standard_score for pieces in (1, 10, 1000)]
    assert scores[0] == 60 > scores[1] > scores[2] == 0


def test_a_saved_model_loads_as_it_was(tmp_path):
    shipped().save(tmp_path / "model.json")
    assert Model.load(tmp_path / "model.json") == shipped()
