"""Work on files, with no server: replay, and the tables and plots that come of it."""
