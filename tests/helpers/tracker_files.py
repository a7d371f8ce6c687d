"""Small tracker files of one made-up movie, laid out as the trackers lay theirs out.

Spot 10 leads to 11, which divides into 12 and 13. 12 leads to 14 across a skipped frame.
Spots 20 and 21 are a second track.
"""

# id, track, frame, area
SPOTS = [
    (10, 0, 0, 4.5),
    (11, 0, 1, 5.25),
    (12, 0, 2, 2.5),
    (13, 0, 2, 2.75),
    (14, 0, 4, 3.5),
    (20, 1, 0, 7.5),
    (21, 1, 1, 8.5),
]
EDGES = [(10, 11, 0), (12, 11, 0), (11, 13, 0), (14, 12, 0), (20, 21, 1)]  # source, target, track


def session(spots=SPOTS, edges=EDGES, visible=(0, 1), interval=5.0):
    spot_lines = "\n".join(
        f'<SpotsInFrame frame="{frame}"><Spot ID="{i}" name="ID{i}" FRAME="{frame}" AREA="{area}" '
        f'POSITION_T="{frame * interval}" POSITION_X="{i / 4}" ROI_N_POINTS="1">0.5 0.5</Spot>'
        "</SpotsInFrame>"
        for i, _, frame, area in spots
    )
    tracks = {track: [] for _, _, track in edges}
    for a, b, track in edges:
        tracks[track].append(f'<Edge SPOT_SOURCE_ID="{a}" SPOT_TARGET_ID="{b}" />\n')
    track_lines = "\n".join(
        f'<Track name="Track_{track}" TRACK_ID="{track}">\n{"".join(lines)}</Track>'
        for track, lines in tracks.items()
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<TrackMate version="7.11.1">
<Model spatialunits="µm" timeunits="min">
<FeatureDeclarations><SpotFeatures>
<Feature feature="POSITION_X" name="X" dimension="POSITION" isint="false" />
<Feature feature="POSITION_T" name="T" dimension="TIME" isint="false" />
<Feature feature="FRAME" name="Frame" dimension="NONE" isint="true" />
<Feature feature="AREA" name="Area" dimension="AREA" isint="false" />
</SpotFeatures><EdgeFeatures>
<Feature feature="AREA" name="Overlap" dimension="NONE" isint="false" />
</EdgeFeatures></FeatureDeclarations>
<AllSpots>
{spot_lines}
</AllSpots>
<AllTracks>
{track_lines}
</AllTracks>
<FilteredTracks>{"".join(f'<TrackID TRACK_ID="{track}" />' for track in visible)}</FilteredTracks>
</Model>
</TrackMate>
"""


def spots_table(spots=SPOTS, headers=4):
    head = [
        "LABEL,ID,TRACK_ID,POSITION_X,POSITION_T,FRAME,AREA",
        "Label,Spot ID,Track ID,X,T,Frame,Area",
        "Label,Spot ID,Track ID,X,T,Frame,Area",
        ",,,(µm),(min),,(µm^2)",
    ]
    rows = [f"ID{i},{i},{track},{i / 4},{f * 5.0},{f},{area}" for i, track, f, area in spots]
    return "\n".join([*head[:headers], *rows, ""])


def edges_table(edges=EDGES, headers=4):
    head = [
        "LABEL,TRACK_ID,SPOT_SOURCE_ID,SPOT_TARGET_ID,LINK_COST",
        "Label,Track ID,Source spot ID,Target spot ID,Edge cost",
        "Label,Track ID,Source ID,Target ID,Cost",
        ",,,,(cost)",
    ]
    rows = [f"ID{a} → ID{b},{track},{a},{b},0.5" for a, b, track in edges]
    return "\n".join([*head[:headers], *rows, ""])


# Track 4 takes up track 2 after the skipped frame.
TRACKS = "1 0 1 0\n2 2 2 1\n3 2 2 1\n4 4 4 2\n5 0 1 0\n"
MEASUREMENTS = "label,frame,AREA\n1,0,4.5\n1,1,5.25\n2,2,2.5\n3,2,2.75\n4,4,3.5\n5,0,7.5\n5,1,8.5\n"

DETECTIONS = (
    "spot,previous,minute,AREA\n10,,0,4.5\n11,10,5,5.25\n12,11,10,2.5\n13,11,10,2.75\n"
    "14,12,20,3.5\n20,,0,7.5\n21,20,5,8.5\n"
)

EMBRYO = (
    "cellTime,cell,time,blot,size\nABa:1,ABa,1,10.5,80\nABa:2,ABa,2,11.5,82\nEMS:1,EMS,1,-3,90\n"
    "ABal:3,ABal,3,12,60\nABar:3,ABar,3,13,61\nMS:3,MS,3,-2,70\nE:3,E,3,-1,71\nEa:4,Ea,4,0,50\n"
)

# What every reader must make of the movie: each cell's areas, its mother's, and its generation.
MOVIE = {
    (4.5, 5.25): (None, 1),
    (2.5, 3.5): ((4.5, 5.25), 2),
    (2.75,): ((4.5, 5.25), 2),
    (7.5, 8.5): (None, 1),
}


def save(folder, name, content):
    """Write text as UTF-8, with its line ends as they are, or write bytes."""
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def series(ds, variable):
    """Give each node's values without the padding."""
    rows = zip(ds[variable].values.tolist(), ds.n_obs.values, strict=True)
    return [tuple(row[:n]) for row, n in rows]


def cells(ds, variable="AREA"):
    """Describe a dataset as `MOVIE` does, whatever the ids and the order of its nodes."""
    ds.treecorr.validate()
    by_id = dict(zip(ds.node.values.tolist(), series(ds, variable), strict=True))
    rows = zip(by_id.values(), ds.parent.values, ds.node_generation.values.tolist(), strict=True)
    found = {own: (by_id.get(parent), generation) for own, parent, generation in rows}
    assert len(found) == ds.sizes["node"]
    return found


def by_name(ds, variable):
    """Give each name's value, or its series."""
    values = series(ds, variable) if "time" in ds[variable].dims else ds[variable].values.tolist()
    return dict(zip(ds.name.values.tolist(), values, strict=True))


def mothers(ds):
    """Give each name's parent's name, or None."""
    names = dict(zip(ds.node.values.tolist(), ds.name.values.tolist(), strict=True))
    return dict(zip(names.values(), map(names.get, ds.parent.values.tolist()), strict=True))
