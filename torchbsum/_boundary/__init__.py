"""Where the library meets its callers: checks of arguments and arrays, warnings and files."""
