"""The formats of CFD solvers, one a file, behind the same protocol as those in `formats`."""
