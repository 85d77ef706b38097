"""`python -m supersplit_client.cli` is the `supersplit` command."""

from supersplit_client.cli import main

if __name__ == "__main__":
    main()
