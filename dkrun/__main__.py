"""`python -m dkrun` is the `dkrun` command."""

from dkrun.cli import main

if __name__ == "__main__":
    main()
