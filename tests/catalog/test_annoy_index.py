import numpy as np
import pytest

from earmark.catalog.format.shard import AnnoyForest, build_forest

VECTORS = np.random.default_rng(0).standard_normal((500, 30), np.float32)
FRAMES = np.arange(500, dtype=np.uint32) * 7


def test_a_forest_finds_the_frames_that_an_exact_search_does(tmp_path):
    build_forest(tmp_path / "forest", VECTORS)
    forest = AnnoyForest(tmp_path / "forest", 30, FRAMES)
    for query in VECTORS[:20] + 0.3 * VECTORS[20:40]:
        exact = FRAMES[np.linalg.norm(VECTORS - query, axis=1).argsort()[:5]]
        assert forest.nearest_frames(query, 5)[0] == exact[0]
        assert forest.nearest_frames(query, 5, search_k=10**5).tolist() == exact.tolist()


def test_a_forest_of_nothing_finds_nothing(tmp_path):
    build_forest(tmp_path / "forest", VECTORS[:0])
    assert len(AnnoyForest(tmp_path / "forest", 30, FRAMES[:0]).nearest_frames(VECTORS[0], 5)) == 0


def test_another_shards_forest_is_refused(tmp_path):
    build_forest(tmp_path / "forest", VECTORS)
    with pytest.raises(ValueError, match="does not hold 400 items"):
        AnnoyForest(tmp_path / "forest", 30, FRAMES[:400])
