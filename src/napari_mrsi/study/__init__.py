"""Work that takes many fits: batches of scans, and the planner. Not part of the public API."""
