"""What decodes a compressed file. All of it is part of the file format, and is frozen."""
