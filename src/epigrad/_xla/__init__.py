"""Compiling and caching, and every use of another library's private names."""
