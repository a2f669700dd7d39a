"""`companion marker`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from companion.cli.common import console, error_console
from drivers.errors import InputError

if TYPE_CHECKING:
    from companion.config.schema import MarkerConfig

_SIZES_M = 0.02, 3.0  # a PDF page ends at 5 m
_LARGEST_PAGE_MM, _MOST_PAGES = 5000, 100
_OF_PADS = "size", "dictionary", "first_id", "single", "name"
_BOARD_HELP = "A board for `calibrate`, in place of a pad, such as charuco:8x6:0.03."
_PAPER_HELP = "Cut a PDF into A4, A3, Letter or Tabloid pages. Otherwise it is one page, as large as the pad."


def marker(
    context: typer.Context,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .pdf or .svg file. Unset, pad.pdf or board.pdf.")
    ] = None,
    size: Annotated[float, typer.Option(metavar="METRES", help="The largest black square's side.")] = 0.5,
    dictionary: Annotated[str, typer.Option(metavar="NAME", help="One of OpenCV's.")] = "4X4_50",
    first_id: Annotated[int, typer.Option("--id", metavar="N", min=0, help="The largest marker's id.")] = 0,
    single: Annotated[bool, typer.Option("--single", help="One marker, in place of a pad of twelve.")] = False,
    name: Annotated[str, typer.Option(metavar="TEXT", help="The pad's name in the config.")] = "home",
    paper: Annotated[str | None, typer.Option(metavar="SIZE", help=_PAPER_HELP, show_default=False)] = None,
    board: Annotated[str | None, typer.Option(metavar="SPEC", help=_BOARD_HELP, show_default=False)] = None,
) -> None:
    """Write a landing pad or a calibration board to print at true size, and print the lines that match it."""
    from companion.markers.printing import PAPERS_MM, as_pdf, as_svg, config_lines, pages_of, pages_of_board
    from companion.preflight.lenses import board_of

    out = out or Path("pad.pdf" if board is None else "board.pdf")
    kind, papers = out.suffix.lower(), {each.lower(): each for each in PAPERS_MM}
    if kind not in (".pdf", ".svg"):
        raise InputError(f"--out {out}: end the name with .pdf or .svg.")
    if paper and paper.lower() not in papers:
        raise InputError(f"--paper {paper}: use one of {', '.join(PAPERS_MM)}.")
    if paper and kind == ".svg":
        raise InputError(f"--paper {paper}: an SVG file has no pages. Give --out a .pdf name.")
    paper = papers[paper.lower()] if paper else None
    if board is None:
        markers = _markers(dictionary, first_id, size, None if single else name)
        pages, then, lines = pages_of(markers, paper), "Add these lines to the config", config_lines(markers)
    else:
        for option in context.command.params:
            if option.name in _OF_PADS and context.params[option.name] != option.default:
                raise InputError(f"{option.opts[0]} is for a pad, and --board describes all of a board. Leave it out.")
        chosen = board_of(board)
        pages, then = pages_of_board(chosen, paper), "Glue it to something stiff and flat, and run"
        lines = f"companion calibrate --board {chosen.spec}\n"
        if pages[0].size.max() > _LARGEST_PAGE_MM or len(pages) > _MOST_PAGES:
            raise InputError(f"--board {board}: it is too large to print. Give its side in metres, as 0.024 for 24 mm.")
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_bytes(as_svg(pages[0]) if kind == ".svg" else as_pdf(pages))
    width, height = pages[0].size
    count = f"{len(pages)} pages" if len(pages) > 1 else "one page"
    error_console.print(f"Wrote {out}: {count} of {width:.0f} x {height:.0f} mm. {then}:")
    console.print(lines, end="")


def _markers(dictionary: str, first_id: int, size_m: float, pad: str | None) -> "tuple[MarkerConfig, ...]":
    from companion.config.dictionaries import fault_in_marker
    from companion.config.schema import MarkerConfig
    from companion.markers.design import standard_pad

    if not _SIZES_M[0] <= size_m <= _SIZES_M[1]:
        raise InputError(f"--size {size_m:g}: give it in metres, from {_SIZES_M[0]:g} to {_SIZES_M[1]:g}.")
    if fault := fault_in_marker(dictionary, first_id):
        raise InputError(f"--dictionary {dictionary} --id {first_id}: {fault}")
    if pad is None:
        return (MarkerConfig(dictionary=dictionary, id=first_id, size_m=size_m),)
    markers = standard_pad(dictionary, first_id, size_m, pad)
    if fault := fault_in_marker(dictionary, markers[-1].id):
        raise InputError(f"--id {first_id}: a pad takes {len(markers)} ids in a row, and {fault}")
    return markers
