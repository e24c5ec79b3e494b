"""Numeric thresholds for the paper's qualitative words, shared by all its experiments."""

ABOUT = "within a quarter of the paper's figure"
# A change below the first counts as negligible, and one above the second as significant.
SLIGHT_PERCENT, SIGNIFICANT_PERCENT = 5.0, 10.0


def is_about(ours: float, paper: float) -> bool:
    return abs(ours - paper) <= abs(paper) / 4


def percent_below(value: float, baseline: float) -> float:
    return float(100 * (1 - value / baseline))
