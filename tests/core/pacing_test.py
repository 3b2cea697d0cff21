from control_secure._pacing import Job, spend, within


def task():
    for _ in range(10):
        spend(10)
    return "done"


def test_a_job_advances_in_slices():
    job = Job(task, 30)
    assert [job.step() for _ in range(4)] == [None, None, None, "done"]


def test_work_beyond_a_budget_is_abandoned():
    assert (within(task, 100), within(task, 99)) == ("done", None)
