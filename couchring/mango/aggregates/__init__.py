"""`_aggregate`: counts, sums and extremes of the documents that a selector matches."""
