"""Low-rank models of a matrix that is read by slabs. They see points, and no grid."""
