"""Limits and tolerances. Each is a context manager in the style of ``gpytorch.settings``.

Example:
    >>> with settings.cg_tolerance(1e-4):
    ...     settings.cg_tolerance.value()
    0.0001
"""

from ._compat import ValueSetting

__all__ = [
    "cg_tolerance",
    "max_cg_iterations",
    "max_dense_entries",
    "max_dense_noisy_size",
    "max_design_entries",
    "max_fallback_rows",
    "max_irregular_rows",
]


class max_design_entries(ValueSetting):
    """The largest design, as points times dimensions. Default: 1e9, which is 8 GB of points."""

    _global_value = 1_000_000_000


class max_dense_entries(ValueSetting):
    """The most entries of any dense matrix, batches included. Default: 2^27, which is 1 GiB."""

    _global_value = 2**27


class max_irregular_rows(ValueSetting):
    """The most design points left out plus rows off the design, taken together. Default: 4,000."""

    _global_value = 4000


class max_dense_noisy_size(ValueSetting):
    """The most rows for which a model with noise is always solved by dense Cholesky. Default: 1,500."""

    _global_value = 1500


class cg_tolerance(ValueSetting):
    """The relative preconditioned residual at which a solve with noise stops. Default: 1e-8."""

    _global_value = 1e-8


class max_cg_iterations(ValueSetting):
    """The iterations after which a solve with noise stops and warns. Default: 2,000."""

    _global_value = 2000


class max_fallback_rows(ValueSetting):
    """The most rows of a composed covariance that has no fast path. Default: 4,096.

    Up to here it is solved densely, or with a warning by GPyTorch's approximate solvers. Beyond, it is refused.
    """

    _global_value = 4096
