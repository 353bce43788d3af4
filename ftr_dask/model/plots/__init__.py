"""A model's matplotlib figures. They need neither its modes nor its source."""
