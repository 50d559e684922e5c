import time
from contextlib import ExitStack

from app.base.periodic import Leader, Periodic
from tests.support.api import eventually


def test_shared_work_runs_in_one_process_and_moves_on_when_that_one_ends(db):
    ran = []

    def start(name, seconds):
        stack, leader = ExitStack(), Leader(db, seconds)
        stack.enter_context(leader.periodic("work", 3600, lambda: ran.append(name)))
        stack.enter_context(leader)
        return stack, leader

    first, _ = start("first", 3600)
    eventually(lambda: ran)
    second, leader = start("second", 1)
    with first:
        time.sleep(0.5)
        assert set(ran) == {"first"}
    with second:
        eventually(lambda: "second" in ran)  # long before the first's lease would have run out
        Periodic.__exit__(leader)  # as if killed: it neither renews the lease nor gives it back
        with start("third", 1)[0]:
            eventually(lambda: "third" in ran)
            assert not leader.leads
