"""The constants of the method `admm`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    relaxation: float = 1.7
    """Eckstein (1994) found 1.5 to 1.8 best."""
    cg_reduction: float = 0.2
    """Of the warm start's residual. The errors then fall as fast as the iterates converge."""
    x_weight: float = 0.1
    """Of a column, against the rows that it meets: x should follow y, and not hold it back."""
    first_size: float = 0.03
    """The first proximal step, as a share of the point."""
    first_slack: float = 0.05
    """A bound nearer than this share of the point starts with its full weight."""
    factor_weights: tuple[float, float] = (1e-4, 1e3)
    """The range of the row weights. Uneven ones cost a factorisation nothing..."""
    cg_weights: tuple[float, float] = (0.1, 3.0)
    """...but they slow conjugate gradients down."""

    memory: float = 0.25
    """The power to which a bound's last weight enters its next, so that weights do not swing."""
    most_change: float = 5.0
    """Of the size, or of a copy's weight, at one restart: the estimates are rough."""
    powers: int = 40
    """Of 4, up and down, over which an objective's own scale is sought: 48 orders of magnitude."""
    falling: float = 3.0
    """Weights under which the total has fallen by this factor in a window are kept."""

    factor_window: int = 20
    cg_window: int = 8
    """The fewest steps between restarts. A restart costs a factor, or else a few steps."""
    usual_window: int = 60
    longest_window: int = 1000
    """Restarts take half the steps so far, up to the usual length; and later this `share`."""
    share: float = 0.05
    search: int = 40
    """The fewest L-BFGS steps allowed for making a window's last point feasible."""
    first_search: int = 400
    """The same while there is no objective. It doubles with each search that fails."""
    failures: int = 3
    """Searches for feasibility that come no `nearer`, after which the method gives up."""
    nearer: float = 0.99
    patience: int = 1000
    """The fewest steps after which a run gives up, if its last two thirds have gained nothing."""
    earlier: float = 0.7
    """Of the steps: progress is measured from here, over the last third or so."""
    slow: tuple[float, float] = (0.05, 1e-6)
    """Progress is no rest while it exceeds these shares of all gains so far, and of the total."""
    rest: float = 0.1
    """Of the gap. A convex run has come to rest when its last third has gained less."""
    runaway: float = 1e8
    """An x that has grown this much has no least total to go to."""


SETTINGS = Settings()
