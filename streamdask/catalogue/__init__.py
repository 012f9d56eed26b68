"""Reading the tables that users bring."""

from streamdask.catalogue.formats import read_table
from streamdask.catalogue.reading import Catalogue, open_catalogue, read_stars
from streamdask.catalogue.repeats import drop_repeats
from streamdask.catalogue.stars import ReadOptions, Stars, merge_notes
from streamdask.catalogue.writing import check_star_format, write_stars

__all__ = [
    "Catalogue",
    "ReadOptions",
    "Stars",
    "check_star_format",
    "drop_repeats",
    "merge_notes",
    "open_catalogue",
    "read_stars",
    "read_table",
    "write_stars",
]
