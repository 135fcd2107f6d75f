"""Write the API reference and the problems' pages: make pages."""

import problem_pages
import reference
from writing import DOCS

from stagewise.core.utilities.files import write_text
from stagewise.envs.problems import PROBLEMS

if __name__ == "__main__":
    for path, words in (reference.pages() | problem_pages.pages()).items():
        write_text(DOCS / path, words)
    for family in PROBLEMS:
        problem_pages.draw(family)
