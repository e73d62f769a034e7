"""The options that several commands share."""

import re
from argparse import ArgumentParser, ArgumentTypeError

from torchstarm._files import as_path

TENSOR_FORMATS = ".npy, .npz, .pt, .mat, .tif, .png, .nii, .nii.gz, .nc, ENVI or a video"
_UNITS = "kmgt"


def add_input(parser: ArgumentParser, *, holes: bool) -> None:
    group = parser.add_argument_group("input")
    group.add_argument(
        "input",
        type=as_path,
        metavar="IN",
        help=".npy, .npz, .pt, .mat, HDF5, NetCDF, ENVI, TIFF, NIfTI, an image, a video, a folder "
        "of frames" + (", or a table (CSV, Parquet)" if holes else ""),
    )
    group.add_argument("--key", metavar="NAME", help="the array to read, if IN has several")
    group.add_argument(
        "--shape",
        nargs="+",
        metavar="N",
        help="HEIGHT WIDTH [FRAMES], to fold a matrix of unfolded frames",
    )
    group.add_argument(
        "--order",
        choices=("C", "F"),
        help="those frames were unfolded by rows (C) or columns (F); default: F for .mat, else C",
    )
    group.add_argument(
        "--colour", "--color", action="store_true", help="read frames as three slices, not grey"
    )
    group.add_argument(
        "--gains", action="store_true", help="apply the gains and offsets of ENVI or GeoTIFF bands"
    )
    group.add_argument(
        "--batch-dims",
        type=int,
        metavar="N",
        help="keep all axes of IN, and its colours: the first N are a batch, and the rest one "
        "tensor. 0 suits a colour video or a series of scans",
    )
    if not holes:
        return
    group = parser.add_argument_group("holes (NaN is always missing)")
    group.add_argument(
        "--mask",
        type=as_path,
        metavar="FILE",
        help="0 or black where a value is missing; one slice stands for all of them",
    )
    group.add_argument("--mask-key", metavar="NAME", help="the array to read from that file")
    group.add_argument(
        "--missing", type=float, metavar="VALUE", help="the code for a missing value, such as 0"
    )


def add_axes(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("axes")
    group.add_argument(
        "--dims",
        nargs="*",
        metavar="NAME",
        help="the dimensions of a NetCDF variable to put last, or the key columns of a table; "
        "none takes its rows as they come",
    )
    group.add_argument(
        "--leave-unobserved",
        nargs="?",
        const=True,
        default=False,
        type=axis,
        metavar="AXIS",
        help="leave alone the cells with no value along AXIS (default: time, or the last)",
    )


def add_table(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("tables")
    group.add_argument(
        "--date-format",
        metavar="FORMAT",
        help="dayfirst, monthfirst, or a pattern such as %%d/%%m/%%Y",
    )
    group.add_argument(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, where 1,234 could mean either",
    )


def add_transform(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--transform",
        metavar="M",
        help="dct (default), dft, haar, identity, data (fitted to IN), or a file with a matrix; "
        "one for each axis after the first two, as in dct,dft, keeps all axes of IN",
    )


def add_output(parser: ArgumentParser, what: str, *, rounds: bool = True) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("-o", "--output", type=as_path, required=True, metavar="OUT", help=what)
    group.add_argument(
        "--plot",
        nargs="?",
        const=True,
        type=as_path,
        metavar="FILE",
        help="also draw a picture (default: OUT-plot.png)",
    )
    if rounds:
        group.add_argument(
            "--exact",
            action="store_true",
            help="store floats, not the original's type and packing; for video, lose no detail",
        )
    group.add_argument("-f", "--force", action="store_true", help="replace files that exist")


def add_solver(parser: ArgumentParser, tol: str) -> None:
    group = parser.add_argument_group("solver")
    group.add_argument("--tol", type=float, help=f"the relative accuracy to reach (default: {tol})")
    group.add_argument("--max-iter", type=int, metavar="N", help="stop after this many iterations")
    group.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop after this long")
    group.add_argument(
        "--progress",
        action="store_true",
        default=None,
        help="show a progress bar (default: on long runs in a terminal)",
    )
    group.add_argument(
        "--no-progress", dest="progress", action="store_false", default=None, help="never show one"
    )


def add_memory(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--memory",
        type=_bytes,
        metavar="SIZE",
        help="stream through the disk, with at most SIZE (512M, 4G) in tensors, and resume if "
        "killed (default: if the .npy is over a tenth of the memory)",
    )


def axis(text: str) -> int | str:
    """Its number or its name."""
    return int(text) if re.fullmatch(r"-?\d+", text) else text


def _bytes(text: str) -> int:
    match = re.fullmatch(rf"(\d+\.?\d*|\.\d+) *([{_UNITS}])(i?b)?", text.strip().lower())
    if match is None:
        raise ArgumentTypeError(f"needs a size with its unit, such as 512M or 4G, got {text!r}")
    return int(float(match[1]) * 1024 ** (1 + _UNITS.index(match[2])))
