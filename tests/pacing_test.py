from control_secure._pacing import Job, spend


def task():
    for _ in range(10):
        spend(10)
    return "done"


def test_a_job_advances_in_slices():
    job = Job(task, 30)
    assert [job.step() for _ in range(4)] == [None, None, None, "done"]
