"""Writing and reading documents on N copies, at the coordinator and at the lead."""
