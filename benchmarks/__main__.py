"""Run every benchmark."""

from benchmarks import projectors, whole_job

projectors.main()
whole_job.main()
