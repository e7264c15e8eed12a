"""`python -m epigrad`."""

from epigrad.cli import main

if __name__ == "__main__":
    main()
