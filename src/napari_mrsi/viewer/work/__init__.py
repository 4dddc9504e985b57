"""Background work for the shown scan: mapping its signal, shifting, fitting and compiling."""
