"""One file a format, each behind the `Format` protocol. `registry` picks among them."""
