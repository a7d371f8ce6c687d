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

# Each layout's files, the nodes first. Some have spare rows, whose area is 99.
LAYOUTS = {
    "ilastik": {
        "table.csv": "frame,labelimageId,trackId,lineageId,parentTrackId,mergerLabelId,AREA\n"
        "0,1,2,2,0,0,4.5\n0,2,5,5,0,0,7.5\n1,1,2,2,0,0,5.25\n1,2,5,5,0,0,8.5\n1,3,-1,-1,0,0,99\n"
        "2,1,3,2,2,0,2.5\n2,2,4,2,2,0,2.75\n4,1,3,2,0,0,3.5\n"
    },
    "CellProfiler": {
        "Nuclei.csv": "ImageNumber,ObjectNumber,AREA,TrackObjects_Label,"
        "TrackObjects_ParentImageNumber,TrackObjects_ParentObjectNumber\n"
        "1,1,4.5,1,0,0\n1,2,7.5,2,0,0\n2,1,8.5,2,1,2\n2,2,5.25,1,1,1\n2,3,99,nan,0,0\n"
        "3,1,2.5,1,2,2\n3,2,2.75,1,2,2\n5,1,3.5,1,3,1\n"
    },
    "Mastodon": {
        "movie-Spot.csv": "Label,ID,Spot frame,Spot position,Spot position,AREA\n,, ,X,Y, \n"
        ",,,(um),(um),\nAB,0,0,1,0,4.5\nAB,1,1,2,0,5.25\nABa,2,2,3,0,2.5\nABp,3,2,4,0,2.75\n"
        "ABa,4,4,3.5,0,3.5\nP1,5,0,6,0,7.5\nP1,6,1,7,0,8.5\n7,7,1,8,0,99\n",
        "movie-Link.csv": "Label,ID,Link target IDs,Link target IDs\n"
        ",,Source spot id,Target spot id\n,,,\n"
        "a,0,0.0,1.0\nb,1,1.0,2.0\nc,2,1.0,3.0\nd,3,4.0,2.0\ne,4,5.0,6.0\n",
    },
    "Cell-ACDC": {
        "acdc_output.csv": "frame_i,Cell_ID,relative_ID,relationship,is_cell_dead,"
        "is_cell_excluded,AREA\n0,1,-1,mother,0,False,4.5\n1,1,-1,mother,0,False,5.25\n"
        "2,1,3,mother,0,False,2.75\n2,3,1,bud,0,False,2.5\n4,3,1,mother,0,False,3.5\n"
        "0,2,-1,mother,0,False,7.5\n1,2,-1,mother,0,False,8.5\n2,2,-1,mother,1,False,99\n"
        "0,9,-1,mother,0,True,99\n"
    },
    "Cell-ACDC, symmetric": {
        "acdc_output.csv": "frame_i,Cell_ID,relative_ID,relationship,parent_ID_tree,AREA\n"
        "0,1,-1,mother,-1,4.5\n1,1,-1,mother,-1,5.25\n2,3,-1,mother,1,2.5\n4,3,-1,mother,1,3.5\n"
        "2,4,-1,mother,1,2.75\n0,2,-1,mother,-1,7.5\n1,2,-1,mother,-1,8.5\n"
    },
    "CellProfiler, without the parent's image": {
        "Nuclei.csv": "ImageNumber,ObjectNumber,AREA,TrackObjects_Label_50,"
        "TrackObjects_ParentObjectNumber_50\n1,1,4.5,1,0\n1,2,7.5,2,0\n2,1,8.5,2,2\n2,2,5.25,1,1\n"
        "3,1,2.5,1,2\n3,2,2.75,1,2\n4,1,3.5,1,1\n"
    },
    "molyso": {
        "results.tsv": "AREA timepoint timepoint_num uid_cell uid_parent uid_thiscell uid_track\n"
        "4.5 0.0 0 1 0 2 1\n5.25 60.1 1 1 0 3 1\n2.5 120.3 2 4 1 5 1\n3.5 240.0 4 4 1 6 1\n"
        "2.75 120.3 2 7 1 8 1\n7.5 0.0 0 9 0 10 9\n8.5 60.1 1 9 0 11 9\n".replace(" ", "\t")
    },
    "DeLTA": {
        "cells.csv": "id,mother,frames,daughters,new_pole,AREA\n0,,0,,[1 2],4.5\n0,,1,,[1 2],5.25\n"
        "0,,2,2,[1 3],2.75\n1,,0,,[7 2],7.5\n1,,1,,[7 2],8.5\n2,0.0,2,,[1 4],2.5\n"
        "2,0.0,4,,[1 4],3.5\n"
    },
    "btrack": {
        "tracks.csv": "ID t x y z parent root state generation dummy\n"
        + "".join(
            f"{k}.0 {t}.0 1.5 2.5 0.0 {up}.0 {up}.0 5.0 0.0 {float(area == 99)} {area}\n"
            for k, up, areas in [
                (1, 1, {0: 4.5, 1: 5.25}),
                (2, 1, {2: 2.5, 3: 99, 4: 3.5}),
                (3, 1, {2: 2.75}),
                (4, 4, {0: 7.5, 1: 8.5}),
            ]
            for t, area in areas.items()
        )
    },
    "ultrack": {
        "tracks.csv": "track_id,t,y,x,AREA,parent_track_id\n1,0,1,1,4.5,-1\n1,1,1,1,5.25,-1\n"
        "2,2,1,1,2.5,1\n2,4,1,1,3.5,1\n3,2,1,1,2.75,1\n4,0,1,1,7.5,-1\n4,1,1,1,8.5,-1\n"
    },
    "motile": {
        "tracks.csv": "t,AREA,id,parent_id,track_id\n0,4.5,1,,1\n1,5.25,2,1,1\n2,2.5,3,2,2\n"
        "2,2.75,4,2,3\n4,3.5,5,3,2\n0,7.5,6,,4\n1,8.5,7,6,4\n"
    },
    "motile, with display names": {
        "tracks.csv": "ID,Parent ID,Time,AREA,Tracklet ID\n1,,0,4.5,1\n2,1,1,5.25,1\n3,2,2,2.5,2\n"
        "4,2,2,2.75,3\n5,3,4,3.5,2\n6,,0,7.5,4\n7,6,1,8.5,4\n"
    },
    "laptrack": {
        "track_df.csv": ",frame,AREA,tree_id,track_id\n0,0,4.5,0,0\n1,0,7.5,1,1\n2,1,5.25,0,0\n"
        "3,1,8.5,1,1\n4,2,2.5,0,2\n5,2,2.75,0,3\n6,4,3.5,0,2\n",
        "split_df.csv": ",parent_track_id,child_track_id\n0,0,2\n1,0,3\n",
    },
    "pycellin": {
        "cells.csv": "lineage_ID,frame,cell_ID,AREA\n"
        "0,0,1,4.5\n0,1,2,5.25\n0,2,3,2.5\n0,2,4,2.75\n0,4,5,3.5\n1,0,1,7.5\n1,1,2,8.5\n",
        "links.csv": "lineage_ID,source_cell_ID,target_cell_ID\n"
        "0,1,2\n0,2,3\n0,2,4\n0,3,5\n1,1,2\n",
    },
}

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
    """Describe a dataset as `MOVIE` does, whatever its ids, order of nodes and empty frames."""
    ds.treecorr.validate()
    measured = (tuple(v for v in values if v == v) for values in series(ds, variable))
    by_id = dict(zip(ds.node.values.tolist(), measured, strict=True))
    rows = zip(by_id.values(), ds.parent.values, ds.node_generation.values.tolist(), strict=True)
    found = {own: (by_id.get(parent), generation) for own, parent, generation in rows}
    assert len(found) == ds.sizes["node"]
    return found


def by_name(ds, variable):
    """Give each name's value, or its series."""
    values = series(ds, variable) if "time" in ds[variable].dims else ds[variable].values.tolist()
    return dict(zip(ds.name.values.tolist(), values, strict=True))


def notes(ds):
    """Give what the reader recorded."""
    return ds.attrs.get("reading_notes", "")


def mothers(ds):
    """Give each name's parent's name, or None."""
    names = dict(zip(ds.node.values.tolist(), ds.name.values.tolist(), strict=True))
    return dict(zip(names.values(), map(names.get, ds.parent.values.tolist()), strict=True))
