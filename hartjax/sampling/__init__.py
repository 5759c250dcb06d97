"""One driver for every sampler: warm-up, chunked scans, devices."""
