"""Starting, joining and checking workers."""
