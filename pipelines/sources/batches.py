"""Listed objects in batches, for the steps that read each object once."""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter

from earmark.pipelines.runtime.steps import WorkerDoFn
from earmark.pipelines.runtime.worker import Packed
from earmark.pipelines.sources.listing import Listed
from earmark.pipelines.sources.source import SourceObject, cost_of

_BATCH_BYTES = 256 << 20
_BATCH_OBJECTS = 256


@dataclass(frozen=True)
class ObjectBatch:
    objects: Packed[SourceObject]
    cost: int = 0
    skipped: int = 0
    done_before: bool = False
    """Whether an earlier run has left the result."""


class BatchObjects(WorkerDoFn):
    def process(self, listed: Listed) -> Iterator[tuple[int, ObjectBatch]]:
        yield from self.deal(listed.digest, self._batches(listed))

    def _batches(self, listed: Listed) -> Iterator[ObjectBatch]:
        """In the order of the ids, so that a second run forms the same batches."""
        if listed.first or listed.skipped:
            yield ObjectBatch(Packed.of(), skipped=listed.skipped)
        batch: list[SourceObject] = []
        cost = 0
        for number, item in enumerate(sorted(listed.objects, key=attrgetter("id")), 1):
            batch.append(item)
            cost += cost_of(item.size)
            full = cost >= _BATCH_BYTES or len(batch) == _BATCH_OBJECTS
            if full or number == listed.objects.count:
                self.job.driver.advance(expected=cost)
                yield ObjectBatch(Packed.of(batch), cost)
                batch, cost = [], 0
