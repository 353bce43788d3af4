"""`compress` and its steps. The method reads top to bottom in pipeline.py."""
