"""``python -m gpytorch_sparsegrid``, and the installed script."""

import sys

from ._extras import optional


def main() -> None:
    try:
        optional("click", "cli")
    except ImportError as error:
        sys.exit(f"Error: {error}")
    from .cli.commands import commands

    commands()


if __name__ == "__main__":
    main()
