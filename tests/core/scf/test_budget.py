"""The memory budget, with parts that only ask."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psi4_lpbevvv._scf.budget import OF_PARTS, Budget
from psi4_lpbevvv._scf.part import Part


class Elastic(Part):
    def __init__(self, least, most, can_give_way=False):
        self.least, self.most, self.can_give_way, self.has_given_way = least, most, can_give_way, False

    def keep_within(self, memory):
        self.bytes_needed = 0 if self.has_given_way else int(max(self.least, min(memory, self.most)))

    def give_way(self, missing_bytes):
        if self.can_give_way:
            self.has_given_way, self.bytes_needed = True, 0


@settings(derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 100), st.integers(0, 900)), max_size=4), st.integers(600, 3000))
def test_parts_get_their_least_and_together_keep_within_their_share(sizes, memory):
    parts = [Elastic(least, least + more) for least, more in sizes]
    budget = Budget(parts, lambda: memory)
    assert all(part.bytes_needed >= part.least for part in parts)
    assert budget.reserved == min(sum(part.most for part in parts), int(OF_PARTS * memory))
    assert budget.before_scf(0, 0) + budget.reserved == memory


def test_earlier_part_is_served_first_and_gives_way_if_it_cannot_fit():
    first, second = Elastic(100, 700, can_give_way=True), Elastic(200, 700)
    budget = Budget([first, second], lambda: 1000)
    assert (first.bytes_needed, second.bytes_needed) == (550, 200)
    assert budget.before_scf(least_of_integrals=750, of_states=0) >= 750
    assert (first.has_given_way, second.bytes_needed) == (True, 250)


def test_states_take_from_the_integrals_and_too_many_are_refused():
    budget = Budget([], lambda: 1000)
    assert budget.after_scf(50) == float("inf")
    assert budget.after_scf(400) + sum(budget.of_response) <= 1000
    assert budget.of_response.solver == pytest.approx(400)
    with pytest.raises(MemoryError, match="TDSCF_STATES"):
        budget.after_scf(900)


@pytest.mark.parametrize(("wanted", "left"), [(600, 600), (750, 250)], ids=["possible", "impossible"])
def test_parts_make_room_for_the_integrals_but_do_not_give_way_for_them(wanted, left):
    parts = [Elastic(100, 700, can_give_way=True), Elastic(200, 700)]
    assert Budget(parts, lambda: 1000).make_room(wanted) == left
    assert not parts[0].has_given_way
