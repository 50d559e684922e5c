from hypothesis import given
from hypothesis import strategies as st

from app.experiments.positions import free, join, section, size
from mixwell.method.design.library import SCALE

EDGES = st.lists(st.integers(0, 60), unique=True).map(sorted)
LISTS = EDGES.flatmap(lambda edges: st.permutations(list(zip(edges[::2], edges[1::2], strict=False))))


def spelled_out(positions):
    return [position for start, end in positions for position in range(start, end)]


@given(LISTS, st.integers(0, 70), st.integers(0, 70))
def test_a_section_is_a_slice_of_the_list(positions, skip, count):
    assert spelled_out(section(positions, skip, count)) == spelled_out(positions)[skip : skip + count]


@given(LISTS, LISTS)
def test_joining_keeps_the_order(first, second):
    assert spelled_out(join(first, second)) == spelled_out(first) + spelled_out(second)


@given(LISTS)
def test_free_positions_are_the_unused_then_the_released(held):
    fresh, *released = free([held[::2], held[1::2]], used=60)
    assert fresh == (60, SCALE)
    assert spelled_out(released) == sorted(set(range(60)) - set(spelled_out(held)))
    assert size([fresh, *released]) + size(held) == SCALE
