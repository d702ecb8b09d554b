"""The search: one loop, a table of strategies, and the diagnosis that follows a failure."""
