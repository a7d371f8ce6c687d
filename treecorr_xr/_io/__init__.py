"""Readers and writers. `formats.py` lists every format that `tc.read` knows."""
