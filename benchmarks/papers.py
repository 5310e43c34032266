"""The papers' schemes on real audio: `python -m benchmarks.papers search|speed|figures`."""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks import corpus
from benchmarks import paper_material as material
from benchmarks.paper_material import RATE
from earmark.catalog.open_index import OpenIndex
from earmark.evaluation import effects, records
from earmark.evaluation.attacks import ATTACKS
from earmark.evaluation.records import Record
from earmark.evaluation.report.evaluate import Settings, Study, write_report
from earmark.hashing.audio.samples import resample
from earmark.hashing.schemes.papers.base import PaperScheme
from earmark.hashing.schemes.protocol import fingerprint_samples
from earmark.hashing.schemes.registry import SCHEME_NAMES, SIZE_NAMES, load_scheme
from earmark.lookup.compare.measure import exact_offset
from earmark.lookup.engines.papers.engine import PaperEngine
from earmark.lookup.engines.protocol import Play, SearchOptions
from earmark.schemas.fingerprint import Fingerprint, Floats

CLIP_SECONDS = 16
_QUIET_RMS = 0.003
_SERIES = ("lspe", "cpe", "svd-mfcc")
_OTHERS = tuple(name for name in SCHEME_NAMES if name not in _SERIES)
_TABLE_ONE = [attack for attack in ATTACKS if attack.in_table_one]


@dataclass(frozen=True)
class Clip:
    group: str
    recording: str
    start: int

    def samples(self) -> Floats:
        source = recordings()[self.recording][self.start : self.start + CLIP_SECONDS * RATE]
        return material.stored(
            f"mp3-{self.recording}-{self.start}", lambda: effects.mp3(source, RATE, kbits=32)
        )


@cache
def groups() -> dict[str, dict[str, Floats]]:
    speech = list(material.speech().items())
    return {
        "music": material.music(corpus.CATALOG_PACKAGES),
        "speech": dict(speech[::2]),
        "other music": material.music(corpus.STRANGER_PACKAGES),
        "other speech": dict(speech[1::2]),
    }


@cache
def recordings() -> dict[str, Floats]:
    return {name: x for group in groups().values() for name, x in group.items()}


def catalog() -> dict[str, Floats]:
    return groups()["music"] | groups()["speech"]


def draw(seed: int) -> list[Clip]:
    """Clips that start at any sample: one from each catalog track, three from each other."""
    rng, clips = np.random.default_rng(seed), []
    for group, tracks in groups().items():
        for name, x in tracks.items():
            starts = rng.integers(len(x) - CLIP_SECONDS * RATE, size=20)
            audible = [s for s in starts if x[s : s + CLIP_SECONDS * RATE].std() > _QUIET_RMS]
            count = 1 if group == "music" else 3
            clips += [Clip(group, name, int(start)) for start in audible[:count]]
    return clips


def hashed(scheme: PaperScheme, seed: int) -> tuple[list[Fingerprint], list[Fingerprint]]:
    """The catalog's hashes, and those of the clips as a search makes them."""
    clips = (clip.samples() for clip in draw(seed))
    return (
        material.hashes(scheme, "catalog", catalog().values()),
        material.hashes(scheme.for_queries(), f"clips{seed}", clips),
    )


def search(scheme: PaperScheme, seed: int) -> str:
    """Clips given their own track first, and strangers given any: calibrated, then the paper's."""
    (tracks, queries), names, cells = hashed(scheme, seed), list(catalog()), []
    with tempfile.TemporaryDirectory() as folder:
        shards = [material.shard_of(scheme, tracks, Path(folder, "shard"))]
        for calibrated in (True, False):
            engine = PaperEngine(scheme, OpenIndex.of_shards(shards), calibrated=calibrated)
            outcomes: dict[str, list[bool]] = {group: [] for group in groups()}
            for clip, query in zip(draw(seed), queries, strict=True):
                plays = engine.search_fingerprint(query, SearchOptions())
                found = [names[play.track_key] for play in plays]
                known = clip.recording in names
                outcomes[clip.group].append(found[:1] == [clip.recording] if known else bool(found))
                for play, name in zip(plays, found, strict=True) if calibrated else ():
                    if name != clip.recording and not _same_waveform(clip, name, play):
                        print(f"  {scheme.name}: {clip.recording} also matches {name}")
            shown = outcomes.values() if calibrated else list(outcomes.values())[2:]
            cells += [f"{sum(results)}/{len(results)}" for results in shown]
    return f"| `{scheme.name}` | {' | '.join(cells)} |"


def _same_waveform(clip: Clip, track: str, play: Play) -> bool:
    """Some tracks are in the packages twice, or share a passage."""
    source = recordings()[clip.recording][clip.start : clip.start + CLIP_SECONDS * RATE]
    middle = round((play.query_start + play.query_end) / 2 * RATE)
    offset = round((play.track_start - play.query_start) * RATE)
    return exact_offset(catalog()[track], source, middle, offset, RATE) is not None


def speed(name: str) -> str:
    """Times real time on one core, from samples at 22.05 kHz to index entries."""
    scheme, tracks = load_scheme(name), [np.array(x) for x in list(catalog().values())[:120:40]]
    fingerprint_samples(scheme, tracks[0][:RATE])
    started = time.process_time()
    for x in tracks:
        scheme.index_entries(fingerprint_samples(scheme, resample(x, RATE, scheme.sample_rate)))
    return f"| `{name}` | {sum(map(len, tracks)) / RATE / (time.process_time() - started):.0f} |"


def _records(source: str, count: int, seconds: float, seed: int) -> list[Record]:
    """Music from all the packages; or prompts, which at 16 s have to be joined."""
    rng = np.random.default_rng(seed)
    if source == "music":
        rate, pool = RATE, groups()["music"] | groups()["other music"]
    elif seconds < CLIP_SECONDS:
        rate, pool = 8000, {p.name: corpus.decoded(p, 8000) for p in material.prompts()}
    else:
        rate, pool = RATE, material.speech()
    by_file = [
        records.cut_records(name, resample(pool[name], rate, records.RATE), count, seconds, rng)
        for name in rng.permutation(list(pool)).tolist()
    ]
    return list(records.in_turn(by_file))[:count]


def studies(seed: int) -> Iterator[tuple[str, Settings, Study]]:
    """The periodicity paper's sizes for its schemes, and clips of 16 s for the others."""
    plans = {
        "music-6s": ((*_SERIES, *SIZE_NAMES), (650, 6, 20, 200), _TABLE_ONE, (3,)),
        "speech-4s": (_SERIES, (900, 4, 20, 200), _TABLE_ONE, (1.5,)),
        "music-2302": (_SERIES, (2302, 6, 1, 60), _TABLE_ONE[:1], (1, 2, 3, 4, 5)),
        "music-16s": (_OTHERS, (140, 16, 10, 20), ATTACKS, (3, 15)),
        "speech-16s": (_OTHERS, (50, 16, 4, 10), ATTACKS, (3, 15)),
    }
    for name, (schemes, sizes, attacks, lengths) in plans.items():
        settings = Settings(*sizes, seed)
        yield name, settings, Study(schemes, settings, attacks=attacks, token_seconds=lengths)


def figures(only: list[str], seed: int, reports: Path) -> None:
    for name, settings, study in studies(seed):
        if name in only or not only:
            clips = _records(name.split("-")[0], settings.records, settings.seconds, seed)
            write_report({"audio": name, "skipped": [], **study.run(clips)}, reports / name)
            print(reports / name / "report.html", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("search", "speed", "figures"))
    parser.add_argument("only", nargs="*", help="schemes, or for `figures` the studies")
    parser.add_argument("--seed", type=int, default=2, help="the thresholds were set on seed 1")
    parser.add_argument("--reports", type=Path, default=Path("build/papers"))
    args = parser.parse_args()
    if args.part in (None, "speed"):
        for name in args.only or SCHEME_NAMES:
            print(speed(name), flush=True)
    if args.part in (None, "search"):
        print(f"| Scheme | {' | '.join(groups())} | uncalibrated: other music | other speech |")
        for scheme in map(load_scheme, args.only or SCHEME_NAMES):
            if isinstance(scheme, PaperScheme):
                print(search(scheme, args.seed), flush=True)
    if args.part in (None, "figures"):
        figures(args.only, args.seed, args.reports)


if __name__ == "__main__":
    main()
