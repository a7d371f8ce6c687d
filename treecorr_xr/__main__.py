"""`python -m treecorr_xr` is the `treecorr-xr` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
