"""Starting, joining and checking workers."""

SMALL_DATA_BYTES = 2**26  # from about here, workers make up for the time that they take to start
