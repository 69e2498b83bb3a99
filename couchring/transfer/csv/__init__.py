"""Documents as the rows of a spreadsheet."""
