"""Every number of the search that was tuned, with its meaning.

Each heading names the benchmark that checks the numbers under it. They were set by trial on the
tuning material of that benchmark. What a command fits is in `model.json` instead.

A tick is 32 ms and a frame four ticks. A similarity is 0.8 for the same audio, and 0 give or take
0.1 for unrelated audio.
"""

import math
from typing import NamedTuple, Self


class Depth(NamedTuple):
    """How many buckets a pass looks in, on average for each probed tick and table."""

    in_a_shard: float
    """In a shard that has tables of its own, as in format 1."""
    in_a_tier: float
    """In a tier of up to a full shard's size."""
    growth: float = 1.0
    """A larger tier's buckets are more selective, so each doubling needs this many times more."""
    sureness: float = 3.0
    """The RMS of the log-odds that is assumed of frames that do not come with their own."""
    enough: float = math.inf
    """No more probes are made than would meet a copy so many times a tick."""

    def times(self, share: float) -> Self:
        return self._replace(in_a_shard=self.in_a_shard * share, in_a_tier=self.in_a_tier * share)


class Reach(NamedTuple):
    """The changes of tempo and pitch that are searched."""

    slowest: float
    fastest: float
    most_cents: float
    """Of a change of pitch that is not just that of a change of speed."""


# How far and how deep each effort searches: `lookup` and `field`, for recall and for time.

NEAR_REACH = Reach(slowest=0.6, fastest=1.5, most_cents=700)
"""At normal effort, for short queries and for music that is partly hidden."""
FAR_REACH = Reach(slowest=0.5, fastest=2, most_cents=700)
THOROUGH_REACH = Reach(slowest=0.5, fastest=2, most_cents=1200)
UPLOAD_SECONDS = 11
"""From this length on, a query gets `FAR_REACH` and is searched with its frequencies shifted."""
QUICK = Depth(in_a_shard=4, in_a_tier=5, growth=1.05, sureness=4)
"""The first pass, which finds clean copies."""
CAREFUL = Depth(in_a_shard=12, in_a_tier=12)
QUICK_ANCHORS = Depth(in_a_shard=0, in_a_tier=4, growth=1.2)
ANCHORS = Depth(in_a_shard=0, in_a_tier=20, growth=1.25)
WARPS = Depth(in_a_shard=8, in_a_tier=10, growth=1.4)
"""For frames under each tempo, and under each pitch where there are no anchors."""
HIDDEN_WARPS = Depth(in_a_shard=2, in_a_tier=14, growth=1.22)
"""For restored frames under each pitch."""
FAR_SPEEDS = Depth(in_a_shard=0, in_a_tier=10, growth=1.3)
"""For frames under each speed that lies beyond the reach of a change of pitch alone."""
SHIFTS = Depth(in_a_shard=4, in_a_tier=4)
"""For frames under each shift of frequency."""
DEEP = Depth(in_a_shard=96, in_a_tier=128, growth=1.65, sureness=1.5, enough=0.14)
"""For restored frames at their own tempo and pitch."""
THOROUGH_ANCHORS = Depth(in_a_shard=0, in_a_tier=256, growth=1.2)
THOROUGH_WARPS = Depth(in_a_shard=48, in_a_tier=64, growth=1.4)
THOROUGH_HIDDEN_WARPS = Depth(in_a_shard=12, in_a_tier=32, growth=1.4)
THOROUGH_DEEP = Depth(in_a_shard=1024, in_a_tier=1365, growth=1.6, sureness=1.5)
MOST_DOUBLINGS = 4
"""Beyond this many doublings of a tier, probes stop growing, so that time does too."""
FIRST_ROUND_SHARE = 1 / 20
"""Of `DEEP`, for all the audio. Only partly hidden music gets the whole of it."""
ENOUGH_UNDER_TALK = 0.4
"""Of `DEEP.enough`. The network's odds hold in the pauses of talk, and far less well in a room."""
USUAL_CENTS, RARE_PITCH_SHARE = 420, 0.4
"""Hidden music that is further off in pitch than this gets only that share of `HIDDEN_WARPS`."""
WARPED_IN_NOISE_SHARE = 0.6
"""Of `HIDDEN_WARPS`, where no talk is heard. Music under a voice-over is more often sped up."""
TALK_SHARE = 0.25
"""Of `DEEP`, for the network's predictions of the talk, and of talk and music together."""
MANY_SHARDS = 4
"""From so many shards with their own tables on, each gets half of `DEEP`."""

# Comparing with every frame of a small catalog: `field` (room).

SCANNED_FRAMES = 1 << 21
"""Partly hidden music is compared with all of a catalog of up to this size, which is 75 hours."""
SCAN_TICKS, SCAN_ROWS = 320, 48
"""The query is taken so many ticks at a time, of which the surest frames are compared."""
SCAN_FLOOR = 5.0
"""The agreement, in standard deviations of independent bits, that makes an alignment a seed."""

# The tempos and pitches that are tried: `lookup` (warped, far) and `field` (edited).

CENTS_STEP = 100 / 3
TEMPO_STEP = 1.06
ANCHOR_TEMPOS = {0.53: 2, 0.64: 2, 0.8: 3, 1.0: 1, 1.25: 1, 1.5: 1, 1.78: 1}
"""The tempos at which anchors are hashed, each with a factor on its probes. Slowed audio has
blurred peaks, and mostly comes with reverb."""
ANCHOR_TEMPO_REACH = 1.15
"""An anchor is much the same at any tempo within this factor of the one it was hashed at."""
FRAME_TEMPOS = (0.5, 0.68, 1.0, 1.4, 2.0)
"""The tempos at which frames are made. They hold over a wider range than anchors."""
SHIFTS_HZ = (12, 24, 37, 50, 64, 80, 97, 115, 135, 156, 178, 200, 225, 250, 277, 305)
"""Up and down. A large shift moves the bass to wider bands, so the steps can grow."""
SAMPLE_TICKS = 640, 256
"""Shifts, and what `FAR_REACH` adds, are tried on so much of the first block and of each other."""
MOST_WARPS_IN_USE = 4
"""So many of the warps that were found are searched again, for the audio's other copies."""

# Which ticks are probed: `lookup` and `segments`.

DENSE_ROWS, DENSE_SPACING = 320, (1, 5)
"""A pass under one warp probes about so many ticks, within these bounds on their spacing."""
WARP_ROWS, WARP_SPACING = 48, (5, 21)
"""The same for a pass under many warps."""
RESTORED_WARP_ROWS, RESTORED_WARP_SPACING = 112, (3, 21)
"""Restored queries probe only their surest ticks, so they are sampled more densely."""
PEAKS_A_BLOCK = 9
"""The query's anchors in each 2 s. A track stores five."""
PEAK_REACH_BANDS = 22
"""How far outside the catalog's bands the query's anchors may lie."""
ANCHOR_SURENESS = 3.0
"""The RMS of the log-odds that is assumed of an anchor's bits."""
ANCHORS_FOLLOWED = 8
"""The best anchor hits in each 20 s that are made into seeds."""
MIN_UNEXPLAINED_TICKS = 28
"""Fewer could not hold a match."""
FULLY_EXPLAINED, MOSTLY_EXPLAINED, BARELY_EXPLAINED = 0.64, 0.55, 0.01
"""The similarities of a trace that leave no room for a second track, a warped one, a hidden one."""
HIDDEN = 0.15, 0.55
"""Music is partly hidden where the network expects a copy's similarity to lie between these. Of
clear music it expects about 0.62, since it cannot tell a studio's reverb from a room's."""
HIDDEN_WHEN_SCANNED = 0.08, 0.62
"""The same for a small catalog's comparison with every frame, which costs little."""
HIDDEN_WHEN_WARPED, HIDDEN_UNDER_TALK = (0.25, 0.42), (0.25, 0.62)
"""The same for trying every pitch. Talk hides the anchors even where it hides few bits."""
HIDDEN_TICKS = 157
"""That expectation is the mean over so many ticks."""
SCREENED_SECONDS = 50
"""In a longer query, the network looks for hidden music only where `screening` suspects some."""
SCREENING_ODDS, SCREENED_WINDOWS = -0.5, 3
"""The log-odds from which it does, as the mean of so many windows that lie a second apart."""
SURELY_CLEAR_ODDS, SURELY_CLEAR_TICKS = -2.0, 220
"""A shorter query needs no network if it has so many ticks, and no window reaches these odds."""
SAME_PREDICTION = 0.9
"""The correlation above which two of the network's heads predict the same recording."""

# From postings to seeds: `lookup` and `field` at 100,000 tracks.

MOST_POSTINGS = 96
"""What is read of an overfull bucket in a small tier."""
FRAME_CHECKS_A_PROBE, ANCHOR_CHECKS_A_PROBE = 3.0, 0.15
"""How many postings can be checked in the time of one probe."""
FRAME_FLOOR, WARP_FRAME_FLOOR = 0.3, 0.36
"""The similarity that a posting's frame needs, under one warp and under many."""
HEARD_SIMILARITY = 0.4
"""What seeds assume a copy to reach in frames that do not come with their own odds."""
FRAME_FLOOR_SLOPE = 0.4
"""The floor sinks by this share of what the network expects less than `HEARD_SIMILARITY`."""
NEIGHBOUR_SHARE = 0.35
"""A neighbouring frame speaks for a seed if it has this share of the expected similarity."""
NEIGHBOUR_NATS = 74.0
"""From the expected similarity times the excess over that share, to a log-likelihood ratio."""
NEIGHBOURS_REJECT, NEIGHBOURS_ACCEPT = -2.5, 8.0
"""Neighbours are compared until their log-likelihood ratio passes one of these."""
NEIGHBOUR_STEPS = 12
"""Or until so many on either side have been."""
RUN_COST = 0.12
"""The similarity at which a frame neither lengthens nor shortens a run."""
RUN_DROP = 1.0
"""A seed's run ends once its total has fallen by this much."""
SEED_SCORED_STEPS = 41
"""A seed's score rests on no more frames than this, which are 10 s."""
SEED_SHARE, WARP_SEED_SHARE = 0.62, 0.55
"""Seeds see part of the evidence, so they need only this share of a match's threshold."""
ANCHOR_FRAME_FLOOR, ANCHOR_LEVEL_FLOOR = 0.22, 0.25
"""The similarity that an anchor hit needs in its own frame, and on average with its neighbours."""

# Following a seed: `lookup` and `segments`.

FAILURES_A_PASS = 4
"""A pass's seeds are followed, best first, until so many have come to nothing."""
BETTER_SIMILARITY = 0.015
"""By how much a seed has to beat a trace of the same track to be followed too."""
FIT_FRAMES = 48
"""A line is fitted to so many frames on either side of its seed."""
FIT_TEMPO_REACH, FIT_WARPED_TEMPO_REACH = 0.06, 0.1
FIT_SHIFT_TICKS = 3
FIT_CENTS_STEP, FIT_HZ_STEP = 25, 4
PITCH_NOISE_CENTS = 10
"""A smaller difference of pitch cannot be measured."""
IN_TUNE, WARPED_IN_TUNE = 0.64, 0.72
"""From this similarity on, a line is taken to have the right pitch."""
NEARLY_PLAIN_TEMPO, NEARLY_PLAIN_CENTS = 1.1, 50
"""Within these, a fitted line has to beat the plain one."""
WARP_GAIN_FACTOR, WARP_GAIN = 1.04, 0.8
"""By this factor and then this sum of similarity, since some warp always fits a little better."""
GAP_FRAMES = 40
"""A play goes on through this many frames that do not agree."""
TRACE_COST_SHARE, TRACE_COSTS = 0.3, (0.06, 0.2)
"""A frame lengthens a trace if it has this share of the recent similarity, within these bounds."""
RECENT_FRAMES = 6
SLIP_GAIN, SLIP_FLOOR = 0.012, 0.25
"""A trace slips by a tick if that gains so much similarity, and reaches so much."""
BEND_CENTS, BEND_TICKS = 150, 7
"""How far a speed that drifts may lead from the line in 20 frames."""
BEND_COST = 0.06
"""Of one step in pitch or in time, which a frame has to earn in similarity."""
BENDABLE_SIMILARITY, BENDABLE_SHARE = 0.3, 0.8
"""Bending is tried where 3 s are this similar, yet the whole has less of the expected agreement."""
LOOP_TOLERANCE = 0.06
"""One alignment replaces several of a loop if its similarity is no more than this below theirs."""
SWITCH_COST, PIECE_SWITCH_COST, COVER_GAIN = 2.0, 0.5, 0.3
"""Between overlapping traces of a track: the cost of taking one up, and the gain of each frame."""
AS_GOOD_SIMILARITY = 0.05
"""Overlapping traces that differ by less count as equally good."""
JOIN_FRAMES = 3
"""Two traces that slip by no more are one play."""
EDGE_SECONDS = 0.3
"""A play that comes this close to an end of the query or the track reaches it."""

# Pieces of one track: `field` (edited), `strangers` and `segments` (speech).

LEAD_SIMILARITY = 0.42
"""A track is searched for pieces if seeds this similar point to it from two places."""
TRACKS_PIECED = 3
PIECE_LOOKBACK_TICKS = 320
"""Pieces pool with those that lie so far before the block."""
PIECE_COST, JUMP_COST = 0.2, 1.1
"""The similarity at which a frame is worth having in a piece, and the sum that a piece costs."""
PIECE_SIMILARITY = 0.38
"""The least that a piece has on average."""
PIECE_GAP_TICKS = 80
"""Pieces that lie further apart in the query do not pool."""
LEAST_PIECES = 3
LONG_PIECE_FRAMES = 28
"""A longer piece convinces by itself, so no more of it is pooled."""
PIECE_CHOICE_COST = 4.0
"""Of the squared standard score, for each nat of choice. Independent bits would give 2."""

# A track as the query, among kept uploads: `rescan`.

HIDDEN_WHEN_KEPT = 0.08, 0.62
"""As `HIDDEN`, for keeping the network's prediction beside an upload's own frames."""
INDEXED_ODDS = 1.0
"""The RMS of the log-odds from which a predicted frame goes into the index."""
RESCAN_PLAIN, RESCAN_SPACING = Depth(0, in_a_tier=48, growth=1.1, sureness=2), 3
"""For a track at its own tempo and pitch, and the ticks between the probed ones."""
RESCAN_USUAL, RESCAN_USUAL_SPACING = Depth(0, in_a_tier=12, growth=1.05, sureness=2), 5
"""The same for changes of tempo, for reversal, and for changes of pitch within `USUAL_CENTS`."""
RESCAN_RARE, RESCAN_RARE_SPACING = Depth(0, in_a_tier=8, growth=1.05), 13
"""The same for the other pitches, and for shifted frequencies."""
RESCAN_THOROUGH_FACTOR = 6
"""On all those probes, at the highest effort."""
COVERED_SHARE = 0.9
"""A run needs no tracing if so much of it lies within a trace that agrees as well."""

# Judging a trace: `strangers`, for false matches and likenesses.

SCORED_FRAMES = 192
"""A long play is judged by its best window of so many frames."""
SMEAR_AN_OCTAVE, SMEARED_FROM_OCTAVES = 0.5, 0.4
"""A copy loses this share of its agreement for each octave of tempo beyond that."""
RECURRENCE_FRAMES, SAME_PLACE_FRAMES = 1024, 3
"""Another place in the track lies up to the first away, and further than the second."""
DOUBTFUL_SCORE, DOUBTFUL_PEAK = 8, 0.62
"""Recurrence is not measured below this standard score, which is chance, nor above this peak,
which is a copy."""
LEAST_FRAMES = 5
JUDGED_FRAMES = 64
"""A shorter run is judged with the disagreement around it, since words and chords recur."""
CLEAR_SIMILARITY, CLEAR_WHEN_BENT = 0.58, 0.62
"""No mere likeness keeps this up, so the network need not be asked."""
SHORT_FRAMES, LONG_FRAMES = 24, 96
"""The spans over which a trace's similarity is taken for those limits."""
WORTH_RESTORING = 0.75
"""Run the network on a seed only if its trace has this fraction of the threshold."""
BRIEF_SECONDS = 4
"""A shorter query is judged by the model's fits for brief ones. It earns no lower threshold by
being shorter still, since it has no room to contradict a match."""
LEAST_CATALOG_HOURS = 30
"""A smaller catalog earns none either, since the model was fitted on about that much music."""
WARPED_SHARE = 0.05
"""Of the allowed false matches. Warped copies score far above the threshold; noisy ones do not."""
VARIANT_LIKENESS = 0.4
"""Tracks that correlate so much where both play are versions of one recording, and not a mix."""
VARIANT_SHARE, VARIANT_SHORTFALL = 0.7, 0.6
"""A version differs from the query where it has less than that share of its usual agreement, and
is outdone if this much similarity is missing in one run. Set on 48 tuning tracks, so that a tag
line of 3 s is always marked and a re-encoded copy at most once."""
ECHO_WEAKER, ECHO_COVERED, ECHO_ACCOUNTED_FOR = 0.6, 0.7, 0.45
"""A play is an echo if it has at most this share of another's similarity, lies within that one by
this share, and the two tracks' own likeness accounts for this share of it."""
