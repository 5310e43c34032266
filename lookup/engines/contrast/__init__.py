"""The search engine of the `contrast` scheme.

A query is taken a minute at a time, through passes (`engine`) that each look only where the
earlier ones left something unexplained:

1. Frames as they are, quickly and then carefully, for copies at their own tempo and pitch.
2. Anchors at several tempos, for a change of speed, tempo or pitch.
3. Frames at every tempo, since stretching smears the peaks that anchors need.
4. Frames backwards and with their frequencies shifted, and pieces of one track together.
5. Frames that the network has restored, for copies under noise or voices. A small catalog is
   also compared frame by frame, without its index.
6. Restored frames at every pitch, only where the music is partly hidden.

Tracks without anchors, as in format 1, are searched at every pitch in each shard.

The query keeps how sure each bit is, which gives each bucket a chance of holding the track. A pass
spends its budget on the likeliest buckets (`probes`), and the budget stops growing at about
100,000 tracks. A candidate's position, tempo and pitch are fitted, and it is followed both ways for
as long as it agrees (`trace`).

A fitted model then asks whether the agreement is chance, and whether it is a copy or only alike
(`scoring`). Matches are ranked by how much of the query they explain, and not by score. `tuning`
has every number that was set by trial.

docs/how-it-works.md defines tick, probe, seed, trace and warp. A row is the query's frame at one
tick. A lane is a warp together with the tempos that are tried under it, and a pace is a tempo in
the track's frames to each row. A stretch is some consecutive frames of a trace, and a play is one
occurrence of a track, which becomes a match.
"""
