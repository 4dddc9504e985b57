"""Reading, writing and caching basis sets. `files` has the functions that other packages call."""
