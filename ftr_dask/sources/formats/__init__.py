"""The formats of named arrays, one a file, each behind the `Format` protocol."""
