"""What arrays a file holds. Those of most binary files are listed from their headers, unread."""

from jaxrom.io.entry import Entry, reading
from jaxrom.io.formats.detect import list_arrays

__all__ = ["Entry", "list_arrays", "reading"]
