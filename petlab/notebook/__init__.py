"""What every chapter uses: pictures, sliders and exercise checks."""

from petlab.notebook.exercises import check
from petlab.notebook.pictures import show
from petlab.notebook.reader_study import reader_study
from petlab.notebook.sliders import explore

__all__ = ["check", "explore", "reader_study", "show"]
