"""The tuned constants of the default fit.

Penalties are in nats of log likelihood. `benchmarks/tuning.py` derives those of one column from
the tuning densities of the accuracy benchmark. Limits on work and tolerances stand where they are
used. There, 1e±300 keeps a number among the doubles, and rounding a score to six decimals or
nudging a rank by 1e-7 settles a tie the same way in any units.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The numbers that trade one candidate, or one sort of error, against another."""

    # The average.
    most_components: int = 10
    least_weight: float = 0.02
    worst_loss: float = 12.0
    """The most that one row can cost a candidate, against the best candidate there."""

    # Tails; `benchmarks/tails.py` measures these.
    tail_errors: float = 0.6
    """How far a component's tail may move the mean, in standard errors of the sample's."""
    tail_squares: float = 3.0
    """How many times the data's second moment, or most components', its tail may have."""
    open_reach: float = 3.0
    """How far what outlasts the data may do so on average, in multiples of the last limit."""

    # One column.
    temperature: float = 1.4
    """Weights are in proportion to exp(score / temperature)."""
    spline_share: float = 0.2
    """The extra weight of the splines, since a family can win on its tails and miss the peak."""
    spline_lag: float = 20.0
    """That weight falls by a factor e for each such lag of the best spline behind the winner."""
    spline_shifts: tuple[float, ...] = (0.25, 10.0)
    """Splines are in log(x + shift · median): nearly the log, and nearly x itself."""
    em_steps: float = 2.5
    """Times √n."""
    mixture_prior: float = 0.02
    """Each class also sees this share of one observation's worth of the column's variance."""

    # What one column's candidates pay, beside a family of one parameter.
    second_parameter: float = 2.0
    third_parameter: float = 3.0
    truncated_family: float = 1.0
    """For a family that is cut off at an upper bound."""
    mixture: float = 2.5
    mixture_parameter: float = 1.5
    small_class: float = 5.0
    """Divided by the size of each class of a mixture."""
    spline: float = 1.5
    spline_freedom: float = 0.6
    """For each degree of freedom, beyond what leaving one out has charged."""
    cusp: float = 3.5
    """For the search for a spline's corner."""
    kernel: float = 10.0
    count_kernel: float = 5.0
    pole: float = 4.0
    """For a density that is infinite at an end, where a mistake costs much squared error."""
    unfamiliar_lead: float = 2.0
    """The lead that a family needs over the familiar ones to become `est.start`."""

    # Several columns; `benchmarks/tables.py` measures these.
    table_classes: tuple[int, ...] = (1, 2, 3, 5, 8, 12, 18, 27, 40)
    table_em_steps: int = 40
    class_prior_spread: float = 0.5
    """Each class also sees a few rows with this share of the variance that its size suggests."""
    ridge: float = 8.0
    """The rows' worth of independence that the regression of censored columns also sees."""
    effect: float = 1.0
    """What each effect of a label or a count must gain there."""
    table_width_step: float = 1.4
    least_tied_width: float = 0.25
    """In a column with ties a bump is at least this share of the rule of thumb's width."""


TUNING = Tuning()
