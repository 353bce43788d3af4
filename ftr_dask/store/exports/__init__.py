"""Files with a field's labels, whose values are written box by box. One file a format."""
