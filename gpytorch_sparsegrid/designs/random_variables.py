"""The random variables of SciPy 1.15 and later, such as ``stats.Normal``, in the terms of its classic distributions."""

from typing import Any

from scipy import stats

from .._compat import is_discrete_variable


def is_random_variable(value: object) -> bool:
    """Judged by its methods, since SciPy makes no base class public."""
    return not isinstance(value, type) and all(hasattr(value, method) for method in ("icdf", "iccdf", "support"))


def classic_equivalent(variable: Any, name: str) -> Any:
    """The same distribution as one that ``scipy.stats`` names, which a file can rebuild."""

    def is_a(family: str) -> bool:
        return isinstance(variable, getattr(stats, family, ()))  # each release of SciPy adds families

    if is_a("Normal"):
        return stats.norm(variable.mu, variable.sigma)
    if is_a("Uniform"):
        return stats.uniform(variable.a, variable.b - variable.a)
    if is_a("Binomial"):
        return stats.binom(variable.n, variable.p)
    if is_a("Logistic"):
        return stats.logistic()
    raise ValueError(
        f"A file could not rebuild the distribution of {name!r}, {variable}. Use its classic equivalent: "
        "stats.truncnorm for a truncated Normal, stats.lognorm for exp(Normal), stats.gamma(a) for "
        "make_distribution(stats.gamma)(a=a), and loc= and scale= to shift and scale. If it has none, give the input "
        "a range, and pass your distribution to the analysis."
    )


class ClassicMethods:
    """A scalar random variable with the methods of a frozen distribution that quadrature calls."""

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        self.is_discrete = is_discrete_variable(variable)

    def support(self) -> tuple[Any, Any]:
        return self._variable.support()

    def cdf(self, values: Any) -> Any:
        return self._variable.cdf(values)

    def pmf(self, values: Any) -> Any:
        return self._variable.pmf(values)

    def ppf(self, probabilities: Any) -> Any:
        return self._variable.icdf(probabilities)

    def isf(self, probabilities: Any) -> Any:
        try:
            return self._variable.iccdf(probabilities)
        except TypeError:  # SciPy 1.17 fails far in the tail if a family has a formula for icdf alone
            return self._variable.icdf(1 - probabilities)
