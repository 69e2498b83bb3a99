"""What all kinds of index share: collation, the counted tree, and keeping it up to date."""
