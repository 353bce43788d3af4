"""The compressed file, and its reading.

The modules that say "Part of the file format" give stored bytes their meaning. The fixtures in
tests/data freeze them: a change to what they decode needs a new format version.
"""
