"""Write a simulated movie and a simulated phylogeny, whose true correlations are known."""

import argparse

from .._simulate.examples import write_examples

_ABOUT = (
    "cells by frame. green and red correlate at 0.7; area and blue share only their age",
    "a tree of 80 species",
    "their traits. log_mass and log_range correlate at 0.7; log_song is independent",
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", default=".", metavar="FOLDER", help="default: the present one"
    )


def run(args: argparse.Namespace) -> int:
    for path, about in zip(write_examples(args.folder), _ABOUT, strict=True):
        print(f"{path}: {about}")
    return 0
