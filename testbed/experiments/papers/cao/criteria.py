"""What the paper's loose words are taken to mean, in every experiment alike."""

ABOUT = "within a quarter of the paper's figure"
# In percent: less than the first is next to nothing, and more than the second is significant.
SLIGHT_PERCENT, SIGNIFICANT_PERCENT = 5.0, 10.0


def is_about(ours: float, paper: float) -> bool:
    return abs(ours - paper) <= abs(paper) / 4


def percent_below(value: float, baseline: float) -> float:
    return float(100 * (1 - value / baseline))
