"""The bytes behind a path or a URL, fetched no more often than need be."""
