"""What all kinds of index share: their interface, reading changes, collation and the counted tree."""
