"""Copy-to-copy transfer: catch-up, hints and filling new copies."""
