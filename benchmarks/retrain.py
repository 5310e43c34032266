"""Rebuild the projections that ship: `python -m benchmarks.retrain FOLDER`."""

import sys
from pathlib import Path

import numpy as np

from benchmarks import corpus
from earmark.evaluation.training import train_anchor_projection, train_projection
from earmark.hashing.schemes.contrast import Contrast, projection

SEED = 1


def training_names() -> list[str]:
    """Every second file of the catalog packages; the others are held out."""
    return [name for name in corpus.files(corpus.CATALOG_PACKAGES) if is_training(name)]


def is_training(name: str) -> bool:
    return name.startswith(corpus.CATALOG_PACKAGES) and int(name.split("/")[1][:3]) % 2 == 0


def main(folder: Path) -> None:
    rate = Contrast.sample_rate
    files = corpus.files(corpus.CATALOG_PACKAGES)
    prompts = [p for p in corpus.package_files(corpus.SPEECH_PACKAGE) if "silence" not in p.parts]
    speech = np.concatenate([corpus.decoded(path, rate) for path in prompts[len(prompts) // 2 :]])
    music = [corpus.decoded(files[name], rate) for name in training_names()]
    train_projection(music, speech, SEED).save(folder / projection.SHIPPED.name)
    train_anchor_projection(music, SEED).save(folder / projection.SHIPPED_ANCHORS.name)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
