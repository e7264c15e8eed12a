"""The command line, study files and saved results."""
