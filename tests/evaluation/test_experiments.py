"""The experiments of single papers, and the fairness of the comparisons."""

import numpy as np
import pytest
from scipy import signal

from earmark.evaluation import attacks
from earmark.evaluation.attacks import BY_NAME, MP3_32
from earmark.evaluation.experiments import studies, verification
from earmark.evaluation.experiments.verification import attacked_trial
from earmark.evaluation.report.evaluate import Settings, Study, evaluate
from earmark.evaluation.subject import RATE, Record, Subject
from earmark.hashing.schemes.registry import load_scheme
from earmark.schemas.errors import InputError
from support.music import piece, write_wav


def records(count, seconds):
    return [Record(f"{seed}.wav", 0.0, piece(seed, seconds, RATE)) for seed in range(count)]


def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("name", ["cpe", "svd-mfcc", "haitsma"])
@pytest.mark.parametrize("attack", ["tempo +6%", "crop 10%"])
def test_an_impostor_with_the_same_audio_gets_the_genuine_distance(name, attack, tmp_path):
    first, other = records(2, 6)
    subject = Subject(load_scheme(name), [first, Record("twin", 0, first.samples), other], tmp_path)
    copy = BY_NAME[attack](first.samples, RATE, rng())
    genuine, twin, impostor = attacked_trial(subject, 0, BY_NAME[attack], copy, [1, 2]).pairs
    assert twin.distances == genuine.distances
    measure = subject.measure
    assert genuine.distances[measure.name] < measure.threshold < impostor.distances[measure.name]


def test_short_clips_are_identified_at_another_phase_and_tempo(tmp_path):
    subject, everything = (
        Subject(load_scheme("svd-mfcc"), records(12, 6), tmp_path),
        [np.arange(12)],
    )
    for number in range(6):
        clip = attacks.tempo(piece(number, 6, RATE), RATE, factor=1.11)[7777:][: 3 * RATE]
        assert subject.nearest(subject.query(clip), everything) == [number]
    exact = subject.query(piece(0, 6, RATE)[300:])
    assert subject.verify(subject.hashes[0], exact, 0)["1 - correlation"] < 0.001


def test_speech_and_takes_give_the_databases_and_the_speakers(tmp_path):
    for seed in range(4):
        folder = "speech" if seed % 2 else "music"
        write_wav(tmp_path / folder / f"{seed // 2}.wav", piece(seed, 4, RATE), RATE)
    for speaker, sentence, take in np.ndindex(2, 2, 2):
        samples = attacks.add_noise(piece(sentence, 3, RATE), RATE, rng(), snr_db=20 + take)
        write_wav(tmp_path / "takes" / f"{speaker}/{sentence}/{take}.wav", samples, RATE)
    (tmp_path / "takes/0/0/broken.wav").write_text("not audio")
    options = {"speech": tmp_path / "speech", "takes": tmp_path / "takes", "schemes": ["haitsma"]}
    report = evaluate(tmp_path / "music", tmp_path / "out", attacked=2, tokens=4, **options)
    entry = report["schemes"]["haitsma"]
    found = [(r["database"], r["records"], r["original"]["count"]) for r in entry["databases"]]
    assert found == [("mixed", 4, 4), ("music", 2, 2), ("speech", 2, 2)]
    assert all(row["original"]["right_record"] == 1 for row in entry["databases"])
    counts = [(r["accepted_counts"]["hits"], r["accepted_counts"]["of"]) for r in entry["speakers"]]
    assert counts == [(4, 4), (8, 8), (0, 8), (0, 8)]
    assert report["takes"] == {"count": 8, "simulated": False}
    assert "broken.wav" in report["skipped"][0]
    with pytest.raises(InputError, match="two takes of a sentence"):
        verification.read_takes(str(tmp_path / "music"))


def test_quantiles_confidence_rises_for_a_copy_and_not_for_another_record():
    study = Study(["quantile"], Settings(2, 5, 1, 1), attacks=[MP3_32], sweeps={})
    found = study.run(records(2, 5))["schemes"]["quantile"]["confidence"]
    curves = {curve["against"]: curve["confidence"] for curve in found["curves"]}
    assert curves["mp3 32 kbit/s"][0] < 0.2
    assert min(curves["mp3 32 kbit/s"][8:]) > 0.8
    assert max(curves["another record"]) < found["threshold"]
    assert [side["confident"] for side in found["peaks"].values()] == [1, 0]


def test_tonality_tells_a_tone_from_noise():
    noise = rng().standard_normal(11025).astype(np.float32)
    tone = np.sin(2 * np.pi * 1000 * np.arange(11025) / 11025).astype(np.float32)
    assert studies.tonality(noise).max() < 0.1
    assert studies.tonality(tone + noise / 1000)[:, 5].min() > 0.3


def test_frames_are_sought_where_the_attack_moved_them():
    rows = studies.feature_comparison(records(2, 16), 1, rng())
    assert len(rows) == 7
    for row in rows:
        assert list(row["features"]) == ["centroids", "tonality", "MFCC"]
        assert row["features"]["centroids"]["right"] > 0.6


def test_the_model_recovers_a_first_order_process_and_predicts_its_tail(monkeypatch):
    drawn = rng().standard_normal((200, 100, 16))
    hashes = iter(signal.lfilter([1], [1, -0.6], drawn, axis=1)[:, 47:])
    monkeypatch.setattr(studies.Ssc, "analyse", lambda *_: next(hashes))
    model = studies.false_alarm_model([Record(str(n), 0, np.zeros(9)) for n in range(200)])
    assert (model["a"], model["b"], model["mu4"]) == pytest.approx((0.6, 0.36, 3), abs=0.05)
    assert model["distance"]["mean"] == pytest.approx(2, abs=0.01)
    # The model ignores that each block is standardised, and so errs on the wide side.
    assert 0.6 < model["distance"]["spread"] / model["spreads"]["fitted"] < 1
    assert all(row["fitted"]["under"] < row["predicted"] for row in model["tail"])
