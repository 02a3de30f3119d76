"""Run every benchmark."""

from benchmarks import projectors

projectors.main()
