"""Run every benchmark."""

from benchmarks import interactive, projectors, whole_job

job_s = whole_job.main()  # first, since a child's peak memory is never reported below its parent's
projectors.main(job_s)
interactive.main()
