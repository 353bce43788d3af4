"""What we write: the model store, exports, and outputs that appear only when complete."""
