"""One reader a format. Each kind of scan has a module with `matches` and `open_scan`, which `reader` lists."""
