"""From draws to a finished result: derived quantities, checks, tables and ArviZ's groups."""
