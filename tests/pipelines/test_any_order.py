"""Real commands in any order do what a plain model of the documented rules does.

For a longer run, on a new seed:  HISTORIES=200 pytest tests/pipelines/test_any_order.py
Add SHRINK=1 to have a failing history cut down.
"""

import os
import shutil
from dataclasses import replace
from functools import cache

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

import earmark
from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.rollback import rollback
from earmark.catalog.upkeep.status import history, rejects, status
from earmark.catalog.upkeep.takedowns import removed_ids, restore
from earmark.pipelines.index.build import verify
from earmark.pipelines.index.pipeline import compact
from earmark.pipelines.ingest import plan
from support.catalog_model import NOT_AUDIO, Night, State
from support.catalogs import RATE, searched_by, start_format_1, track_rows
from support.changing_sources import PIECES, Folder, Manifest, content_of, samples_of
from support.earlier_release import drop_new_columns
from support.nights import counts

HISTORIES = int(os.getenv("HISTORIES", "0"))
NAMES = ("1.wav", "2.wav", "3.wav")
IDS = (*NAMES, "x")
names, ids, pieces = st.sampled_from(NAMES), st.sampled_from(IDS), st.sampled_from(PIECES)
FOLDERS, MANIFESTS = ("A", "B"), ("m", "n")
folders, places = st.sampled_from(FOLDERS), st.sampled_from(FOLDERS + MANIFESTS)
pruning = st.sampled_from(["forced", None, "guarded"])


@cache
def frames_of(audio):
    return earmark.hash_audio(content_of(audio)).fingerprint.values.tobytes()


class AnyOrder(RuleBasedStateMachine):
    """Two folders and two manifests feed one catalog. Most changes are followed by a night."""

    def __init__(self, root, format_version, decoded):
        super().__init__()
        shutil.rmtree(root, ignore_errors=True)
        root.mkdir()
        self.catalog, self.format_version, self.decoded = root / "catalog", format_version, decoded
        a, b = root / "A", root / "B"
        self.places = {
            "A": Folder(a, {"1.wav": 1, "2.wav": 2, "3.wav": 3}),
            "B": Folder(b, {"1.wav": 2, "2.wav": 2}),
            "m": Manifest(root / "m.csv", {"1.wav": (f"{a}/1.wav", "M"), "x": (f"{b}/1.wav", "M")}),
            "n": Manifest(root / "n.csv", {"3.wav": (f"{a}/3.wav", ""), "x": (f"{a}/2.wav", "N")}),
        }
        self.naming = dict.fromkeys(self.places)
        self.snapshots, self.checked, self.readers = {}, None, []
        self.start()

    def start(self):
        if self.format_version == 1:
            start_format_1(self.catalog)
            self.snapshots[1] = State()
        self.ingest("A", None)
        if self.format_version == 1:
            drop_new_columns(self.catalog)
            gc(self.catalog, keep=1)
            tracks = {name: replace(t, has_digest=False) for name, t in self.state.tracks.items()}
            self.snapshots = {self.latest + 1: State(tracks)}
        self.readers.append((earmark.Catalog(self.catalog), self.state))

    @property
    def latest(self):
        return max(self.snapshots, default=0)

    @property
    def state(self):
        return self.snapshots.get(self.latest, State())

    def record(self, report, state):
        """A command commits one snapshot. It may do without if the model sees no change."""
        assert report.snapshot == self.latest + 1 or (report.snapshot, state) == (
            self.latest,
            self.state,
        )
        self.snapshots[report.snapshot] = state

    @rule(place=places, prune=pruning)
    def ingest(self, place, prune):
        source, rows = self.places[place].source(self.naming[place]), self.places[place].rows()
        files = {uri: file for name in FOLDERS for uri, file in self.places[name].files().items()}
        manifests = {str(self.places[name].path) for name in MANIFESTS}
        night = Night(self.state, source, rows, files, manifests, prune=bool(prune))
        options = {"prune": bool(prune), "force": prune == "forced", "workers": 1}
        options["source_name"] = source.name if self.naming[place] else None
        self.decoded.clear()
        if night.needs_force and prune != "forced":
            with pytest.raises(earmark.CatalogError, match="--force"):
                earmark.ingest(source.location, self.catalog, **options)
            return
        report = earmark.ingest(source.location, self.catalog, **options)
        counted = counts(replace(report, revived=0, reused=0, still_rejected=0, overruled=0))
        assert bool(report.overruled) == any("--replaces=" in one for one in report.warnings)
        if report.still_rejected:
            counted["rejected"] = report.rejected + report.still_rejected
        assert counted == night.counts, night.outcomes
        assert set(self.decoded) <= night.may_hash
        self.record(report, night.after)

    def then_ingest(self, place, prune):
        if prune != "not yet":
            self.ingest(place, prune)

    later = st.sampled_from(["forced", None, "guarded", "not yet"])

    @rule(folder=folders, name=names, audio=st.sampled_from([*PIECES, NOT_AUDIO]), then=later)
    def write_file(self, folder, name, audio, then):
        self.places[folder].write(name, audio)
        self.then_ingest(folder, then)

    @rule(folder=folders, old=names, new=names, then=later)
    def rename_file(self, folder, old, new, then):
        self.places[folder].rename(old, new)
        self.then_ingest(folder, then)

    @rule(
        manifest=st.sampled_from(MANIFESTS),
        track=ids,
        folder=folders,
        name=st.none() | names,
        title=st.sampled_from(["", "M", "N"]),
        then=later,
    )
    def write_row(self, manifest, track, folder, name, title, then):
        self.places[manifest].put(track, self.places[folder].path / (name or track), title)
        self.then_ingest(manifest, then)

    @rule(place=places, choice=st.integers(0, 3), then=later)
    def delete_file_or_row(self, place, choice, then):
        if listed := sorted(self.places[place].rows()):
            self.places[place].delete(listed[choice % len(listed)])
            self.then_ingest(place, then)

    @rule(place=places, naming=st.sampled_from([None, "first location"]), then=later)
    def move(self, place, naming, then):
        self.places[place].move()
        self.naming[place] = self.naming[place] or naming
        self.then_ingest(place, then)

    @rule(place=places, then=later)
    def give_or_drop_name(self, place, then):
        self.naming[place] = None if self.naming[place] else "word"
        self.then_ingest(place, then)

    @rule(folder=folders, other=places, then=later)
    def mount_or_unmount(self, folder, other, then):
        self.places[folder].mount_or_unmount()
        self.then_ingest(other, then)

    def is_known(self, track):
        was_down = any(track in state.taken_down for state in self.snapshots.values())
        return was_down or track in self.state.tracks

    @rule(tracks=st.sets(ids, min_size=1, max_size=2))
    def remove(self, tracks):
        rejected = {reject.id for reject in rejects(self.catalog)}
        if not all(self.is_known(track) or track in rejected for track in tracks):
            with pytest.raises(earmark.CatalogError, match="no such track"):
                earmark.remove(self.catalog, tracks)
            return
        report = earmark.remove(self.catalog, tracks)
        assert report.removed == len(tracks - self.state.taken_down)
        self.record(report, self.state.with_takedowns(tracks))

    @rule(spared=st.sets(ids, max_size=2), regretted=st.booleans())
    def restore(self, spared, regretted):
        if not self.state.taken_down and (held := set(self.state.tracks) - spared):
            self.remove({min(held)})
        if tracks := set(filter(self.is_known, IDS)) - spared:
            report = restore(self.catalog, tracks)
            lifted = tracks & self.state.taken_down
            assert report.restored == len(lifted)
            self.record(report, self.state.without_takedowns(tracks))
            if lifted and regretted:
                self.remove({min(lifted)})

    @rule()
    def compact(self):
        self.record(compact(self.catalog, workers=1), self.state)
        assert [scheme.deleted for scheme in status(self.catalog).schemes] == [0]

    @rule(back=st.integers(1, 4), keep_takedowns=st.booleans())
    def rollback(self, back, keep_takedowns):
        if keep_takedowns and self.state.tracks and not self.state.taken_down:
            self.remove({max(self.state.tracks)})  # Else there is seldom one to keep.
        if (target := self.snapshots.get(number := self.latest - back)) is None:
            with pytest.raises(earmark.CatalogError, match="has no snapshot"):
                rollback(self.catalog, number)
            return
        since = tuple(sorted(self.state.taken_down - target.taken_down))
        report = rollback(self.catalog, number, keep_takedowns=keep_takedowns)
        kept, undone = (since, ()) if keep_takedowns else ((), since)
        assert (report.takedowns_kept, report.takedowns_undone) == (kept, undone)
        self.record(report, target.with_takedowns(kept))

    @rule(keep=st.sampled_from([1, 3, None]))
    def gc(self, keep):
        gc(self.catalog, keep=keep)
        self.snapshots = dict(sorted(self.snapshots.items())[-keep if keep else 0 :])
        assert [one.snapshot for one in history(self.catalog)] == sorted(self.snapshots)
        assert verify(self.catalog, snapshot=min(self.snapshots)).problems == ()
        self.check_readers()

    @rule(audio=pieces, refresh=st.booleans())
    def look_up(self, audio, refresh):
        if refresh:
            self.readers.append((self.readers[-1][0].refreshed(), self.state))
        for catalog, state in (self.readers[0], *self.readers[1:][-1:]):
            found = catalog.identify(samples_of(audio), sample_rate=RATE, effort="plain").matches
            held = {name for name, track in state.tracks.items() if track.audio == audio}
            assert {match.track for match in found} == held

    def check_readers(self):
        """Each still has the snapshot that it opened, whatever has been deleted since."""
        for catalog, state in self.readers:
            assert searched_by(catalog.reader) == frames_in(state)

    @invariant()
    def catalog_is_as_modelled(self):
        assert status(self.catalog).snapshot == self.latest
        if self.checked == self.latest:
            return
        self.checked, state = self.latest, self.state
        assert verify(self.catalog).problems == ()
        reader = self.readers[-1][0].refreshed().reader
        assert (reader.number, reader.snapshot.format_version) == (self.latest, self.format_version)
        assert removed_ids(reader.store, reader.snapshot) == state.taken_down
        assert {name: listings_in(row) for name, row in track_rows(self.catalog).items()} == {
            name: [(one.source.name, one.uri, one.title) for one in (track.owner, *track.claims)]
            for name, track in state.tracks.items()
        }
        assert searched_by(reader) == frames_in(state)
        self.check_readers()


def frames_in(state):
    return {name: frames_of(track.audio) for name, track in state.tracks.items()}


def listings_in(row):
    return [
        (one["source"], one["uri"], dict(one["metadata"]).get("title", ""))
        for one in (row, *(row["claims"] or ()))
    ]


@pytest.mark.parametrize("format_version", [1, 2], ids="format-{}".format)
def test_no_order_of_events_departs_from_the_rules(format_version, decoded, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_LOCAL_RANGE_BITS", 1)  # Most of 16 ranges would be empty.

    def world():
        return AnyOrder(tmp_path / "world", format_version, decoded)

    run_state_machine_as_test(
        world if HISTORIES else seed(format_version)(world),
        settings=settings(
            max_examples=HISTORIES or 4,
            stateful_step_count=30,
            derandomize=False,
            # Shrinking takes minutes, so it has to be asked for.
            phases=[Phase.generate, Phase.shrink] if os.getenv("SHRINK") else [Phase.generate],
            suppress_health_check=[HealthCheck.too_slow],
        ),
    )
