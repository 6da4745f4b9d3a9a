"""The kinds of file that are read, each turned into a `Table`."""
