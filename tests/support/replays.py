"""What runners do to bundles: run them twice, and keep the effects of a discarded one."""

import copy
import functools

from earmark.pipelines.index.pipeline import BuildFiles, CommitShards, PlanRound
from earmark.pipelines.ingest import pipeline
from earmark.pipelines.sources.listing import ListLevel

STEPS = (
    ListLevel,
    pipeline.CompareWithCatalog,
    pipeline.HashAndStage,
    pipeline.PlanBuilds,
    BuildFiles,
    PlanRound,
    pipeline.CommitSnapshot,
    CommitShards,
)


class Replays:
    """Records each call of a step. With `at_once`, each is also made twice in a row."""

    def __init__(self, monkeypatch, *, at_once=False):
        self.calls = []
        for step in STEPS:
            monkeypatch.setattr(step, "process", self._recording(step.process, at_once))

    def _recording(self, real, at_once):
        @functools.wraps(real)
        def process(step, group):
            group = group[0], list(group[1])
            self.calls.append((real, step, group))
            if at_once:
                list(real(step, group))
            yield from real(step, group)

        return process

    def again(self, kind, turn=None, values=None):
        """The outputs of a step's calls made anew, or of one, perhaps with other values."""
        outputs = []
        calls = [call for call in self.calls if isinstance(call[1], kind)]
        for real, step, group in calls if turn is None else [calls[turn]]:
            step = copy.deepcopy(step)
            step.job.driver.cancelled = False  # A cluster's workers do not hear of the job's end.
            step.start_bundle()
            outputs += real(step, group if values is None else (group[0], values))
            step.teardown()
        return outputs
