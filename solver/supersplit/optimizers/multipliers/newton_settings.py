"""The constants of the method `newton`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    most_columns: int = 6000
    """Beyond this, a factor takes longer than any first-order step is worth."""
    crowded: int = 4000
    """With more columns off their bounds, the first step keeps only a sample of them..."""
    sample: int = 2000
    """...of this size. Those that are missed come back, a share `growth` in each step."""
    distortion: float = 0.25
    """If a sample changes A x by more, the columns are not alike, as pixels are not."""
    entering: int = 1200
    """So many columns may be off their bounds after any step..."""
    growth: float = 0.3
    """...and beyond that, this share more than before it. About half of the new ones go back."""
    spare: float = 0.05
    """This share of further columns is taken in, so that the Gram matrix lasts for more steps."""
    outside: float = 0.01
    """The columns that it lacks join once they have this share of the squared gradient."""
    outside_before: float = 0.1
    """The same at an infeasible point. No proof waits for them, and each joining reads all rows."""

    first_probe: float = 0.02
    """Of the usual size of the entries: the difference by which curvature is first measured.
    It then follows the steps, so that a kink counts if the next step may reach it."""
    least_probe: float = 1e-7
    changed: float = 0.2
    """A row's curvature is brought up to date once it is off by this share."""
    cheap: float = 2e9
    """Flops up to which it is formed in double precision."""

    first_damping: float = 1e-4
    """Of the diagonal (Marquardt, 1963)."""
    damping_factor: float = 4.0
    """The damping falls by this after a full step, and grows by it after a short one."""
    least_damping: float = 16.0
    """In units of rounding: what keeps the factor positive."""
    flat: float = 0.01
    """Of the median diagonal: the least that the damping is taken from."""
    exchanges: int = 12
    """Of block principal pivoting. By then about one column in a thousand is still changing."""
    bordered: float = 0.1
    """A factor is kept while at most this share of its columns has come or gone."""
    nearly: float = 0.003
    """They end sooner if more promise only this share of the gain."""
    softness: float = 0.03
    """See `lbfgs`. Soft bounds keep the quadratic model true for longer steps."""
    solved: float = 0.05
    """Multipliers are updated once a step gains less than this share of all since the last."""
    stiffening: float = 3.0
    """Newton steps mind a large penalty parameter less than L-BFGS does, so it grows faster."""


SETTINGS = Settings()
