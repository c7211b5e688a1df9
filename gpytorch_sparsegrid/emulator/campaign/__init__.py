"""Running a simulator on an adaptive design, and keeping the record of its runs."""
