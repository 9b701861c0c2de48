"""One module a command, named after it. Each defines ``command`` and imports its workflow only when it runs."""
