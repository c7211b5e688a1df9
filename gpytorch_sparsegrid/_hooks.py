"""What the package root wants done when a kernel comes into use, so that the plugin need not import it."""

from collections.abc import Callable

kernel_hooks: list[Callable[[], None]] = []


def run_kernel_hooks() -> None:
    for hook in kernel_hooks:
        hook()
