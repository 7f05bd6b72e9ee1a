"""From timestreams to a map, its errors and its checks."""
