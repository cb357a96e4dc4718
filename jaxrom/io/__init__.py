"""Files: what jaxrom writes to disk and reads from it."""
