"""The numbers on a line of KITTI's text files."""

import math
import re


def parse_numbers(text: str) -> list[float] | None:
    """None unless all are finite. KITTI parts them by spaces, and a spreadsheet by whatever it likes."""
    text = text.replace('"', " ").strip().strip(",")
    cells = text.replace(";", " ").split()
    has_decimal_commas = "." not in text and len(cells) > 1 and not re.search(r",\s", text)
    cells = [cell.replace(",", ".") for cell in cells] if has_decimal_commas else re.findall(r"[^\s,;]+", text)
    try:
        numbers = [float(cell) for cell in cells]
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None
