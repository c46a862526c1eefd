"""The classes of element that need their own grids and fitting bases."""

from bisect import bisect_left

NOBLE_GASES = (2, 10, 18, 36, 54, 86)


def period(number: int) -> int:
    """The row of the periodic table, from 0."""
    return bisect_left(NOBLE_GASES, number)


def is_soft(number: int) -> bool:
    """Whether the atom's η lies far out: groups 1 to 5, the f block, and the metals of group 13."""
    row = period(number)
    if row == 0:
        return False
    from_left = number - NOBLE_GASES[row - 1]
    in_group_13 = 1 < row < len(NOBLE_GASES) and NOBLE_GASES[row] - number == 5
    return in_group_13 or from_left <= (2, 2, 5, 5, 19, 19)[row - 1]
