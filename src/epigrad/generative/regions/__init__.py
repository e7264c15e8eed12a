"""Many regions in one epidemic: they share a path of transmission, and infect each other."""
