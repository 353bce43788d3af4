"""The signed distance of a chunked field."""
