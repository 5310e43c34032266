"""For runs of hundreds of tiny pipelines, where most of the time goes on Beam's introspection."""

from contextlib import contextmanager
from unittest.mock import patch

from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import userstate
from apache_beam.typehints.decorators import IOTypeHints


@contextmanager
def quick_beam():
    """Beam builds an argument parser for each view of its options, and scans a DoFn many times."""
    view_as, get_dofn_specs = PipelineOptions.view_as, userstate.get_dofn_specs
    hints_of = IOTypeHints.from_callable
    views, specs, hints = {}, {}, {}

    def same_view(options, kind):
        # A view shares its values with its options, so an old one stays right.
        if views.get(kind, [None])[0] is not options:
            views[kind] = options, view_as(options, kind)
        return views[kind][1]

    def same_specs(dofn):
        if type(dofn) not in specs:
            specs[type(dofn)] = get_dofn_specs(dofn)
        return specs[type(dofn)]

    def same_hints(function):
        if (method := getattr(function, "__func__", None)) is None:
            return hints_of(function)
        if method not in hints:
            hints[method] = hints_of(function)
        return hints[method]

    with (
        patch.object(IOTypeHints, "from_callable", same_hints),
        patch.object(PipelineOptions, "view_as", same_view),
        patch.object(userstate, "get_dofn_specs", same_specs),
    ):
        yield
