"""The largest problems that stagewise takes. Past these, a size is far likelier a slip."""

from stagewise.core.errors import StagewiseError

LARGEST = {"horizon": 10_000, "covariates": 10_000, "arms": 1_000, "patients": 10**9}


def check_sizes(**sizes: int) -> None:
    """Refuse any of the sizes that is past its limit."""
    for name, size in sizes.items():
        if size > LARGEST[name]:
            raise StagewiseError(f"{name}={size:,} is past the limit of {LARGEST[name]:,}.")
