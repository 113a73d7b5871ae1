"""Fresh problems of every kind, each held against its dense answer. Run it with `make calibrate`."""
