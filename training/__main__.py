"""Make the trained files of `contrast` anew. README.md here names the sources.

Every command is seeded, and writes only where --output says. They download Debian packages, so run
`apt-get update` first.
"""

from __future__ import annotations

import argparse
import sys
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.material import corpus
from earmark.hashing.schemes.contrast.scheme import SHIPPED, SHIPPED_ANCHORS
from earmark.lookup.engines.contrast import network as query_network
from earmark.schemas.errors import EarmarkError, UsageError
from earmark.schemas.fingerprint import Floats
from training import recordings, trials
from training.projections import train_anchor_projection, train_projection
from training.recordings import RATE, Recordings

SEED = 1
_SURROUNDINGS = [kind for kind in Recordings._fields if kind != "music"]


def network(options: argparse.Namespace) -> None:
    """The query network. It needs PyTorch, 6 GB and about an hour."""
    from training.network import train_network

    def report(progress: str, weights: dict[str, Floats]) -> None:
        query_network.save(weights, options.output)
        print(progress, flush=True)

    start = None if options.from_scratch else dict(np.load(query_network.SHIPPED))
    material = recordings.for_the_network(vars(options), debian=not options.no_debian)
    size = {"examples": options.examples, "steps": options.steps}
    train_network(material, start, **size, seed=SEED, report=report)


def screening(options: argparse.Namespace) -> None:
    """The classifier that tells the network where to listen. It takes five minutes."""
    from training.screening import train_screening

    material = recordings.for_the_network(vars(options), debian=not options.no_debian)
    with options.output.open("wb") as file:
        np.savez(file, allow_pickle=False, **train_screening(material, options.examples, SEED))


def score(options: argparse.Namespace) -> None:
    """The score and its thresholds, for the network that is in place. It takes ten minutes."""
    from training.score import fitted

    if missing := [kind for kind in _SURROUNDINGS if not getattr(options, kind)]:
        raise UsageError(f"the trials need a folder for --{', --'.join(missing)}")
    fitted(trials.run(vars(options), options.trials, SEED)).save(options.output)


def projections(options: argparse.Namespace) -> None:
    """The projections for a new version of the scheme, into a folder."""
    paths = [options.output / one.name for one in (SHIPPED, SHIPPED_ANCHORS)]
    if there := [path for path in paths if path.exists()]:
        raise UsageError(f"{there[0]}: already there, and catalogs may depend on it")
    files, prompts = corpus.files(corpus.CATALOG_PACKAGES), corpus.prompts(corpus.SPEECH_PACKAGE)
    speech = np.concatenate([corpus.decoded(path, RATE) for path in prompts[len(prompts) // 2 :]])
    halved = (path for name, path in files.items() if int(name.split("/")[1][:3]) % 2 == 0)
    music = [corpus.decoded(path, RATE) for path in halved]
    options.output.mkdir(parents=True, exist_ok=True)
    train_projection(music, speech, SEED).save(paths[0])
    train_anchor_projection(music, SEED).save(paths[1])


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    commands, parsers = parser.add_subparsers(required=True), {}
    for run in (network, screening, score, projections):
        parsers[run] = one = commands.add_parser(run.__name__, help=run.__doc__)
        one.add_argument("--output", type=Path, required=True)
        one.set_defaults(run=run)
    for run, kind in product((network, screening, score), Recordings._fields):
        parsers[run].add_argument(f"--{kind}", type=Path, nargs="+", default=[], metavar="FOLDER")
    parsers[score].add_argument("--trials", type=int, default=6_000)
    for run, examples in ((network, 32_000), (screening, 16_000)):
        add = parsers[run].add_argument
        add("--no-debian", action="store_true", help="leave out Debian's music and voices")
        add("--examples", type=int, default=examples)
    add = parsers[network].add_argument
    add("--from-scratch", action="store_true", help="do not start from the shipped weights")
    add("--steps", type=int, default=12_000)
    options = parser.parse_args(arguments)
    try:
        options.run(options)
    except (EarmarkError, FileNotFoundError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
