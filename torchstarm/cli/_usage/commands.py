"""The options of each command. The docstring of its function is the command's help."""

from argparse import ArgumentParser
from pathlib import Path

from torchstarm._files import as_path
from torchstarm.cli._usage import options

DEMO_PICTURE = Path("torchstarm-demo.png")


def complete(parser: ArgumentParser) -> None:
    """Fill the missing values of a tensor.

    The result has the least M-nuclear norm that keeps the observed values. If you
    just want the holes filled well, --auto chooses the model for you. Output in
    the format of IN keeps its coordinates, header, frame rate and stored type.

    examples:
      torchstarm complete traffic.mat -o filled.mat --missing 0 --auto
      torchstarm complete photo.png -o mended.png --mask scratches.png --smooth 0 1
      torchstarm complete sst.nc -o filled.nc --auto --leave-unobserved
      torchstarm complete clip.mp4 -o mended.mp4 --mask logo.png --auto --batch-dims 0
      torchstarm complete huge.npy -o filled.npy --mask seen.png --memory 512M
      torchrun --nproc-per-node 2 -m torchstarm complete scene.npy -o filled.npy
    """
    options.add_input(parser, holes=True)
    options.add_axes(parser)
    options.add_table(parser)
    options.add_output(parser, f"the completed tensor: {options.TENSOR_FORMATS}")
    parser.add_argument(
        "--auto", action="store_true", help="choose the model by trying some on hidden values"
    )
    parser.add_argument(
        "--interval",
        type=float,
        metavar="LEVEL",
        help="with --auto, also write OUT-low and OUT-high, which hold this share of true values",
    )
    options.add_transform(parser)
    parser.add_argument(
        "--smooth",
        nargs="+",
        type=options.axis,
        metavar="AXIS",
        help="axes along which the data is smooth: 0 1 for images, or names such as lat lon",
    )
    parser.add_argument(
        "--noise", type=float, metavar="SIGMA", help="standard deviation of the noise in IN"
    )
    parser.add_argument(
        "--estimate",
        action="store_const",
        const="always",
        default="if small",
        help="estimate the error of the fill by a second solve (default: up to a million values; "
        "--auto needs none)",
    )
    parser.add_argument("--no-estimate", dest="estimate", action="store_false", help="never do so")
    options.add_solver(parser, tol="1e-3")
    options.add_memory(parser)


def separate(parser: ArgumentParser) -> None:
    """Split a tensor into a low-rank and a sparse part (robust PCA).

    In a video from a fixed camera, these are the background and whatever moves.

    example:
      torchstarm separate lobby.mp4 -o background.tif --sparse people.tif --plot
    """
    options.add_input(parser, holes=True)
    options.add_axes(parser)
    options.add_table(parser)
    options.add_output(parser, f"the low-rank part: {options.TENSOR_FORMATS}")
    parser.add_argument(
        "--sparse",
        type=as_path,
        metavar="FILE",
        help="where the sparse part goes (default: OUT-sparse, in the format of OUT)",
    )
    options.add_transform(parser)
    parser.add_argument(
        "--weight", type=float, help="the price of the sparse part; raise it for a sparser one"
    )
    options.add_solver(parser, tol="1e-3")


def compress(parser: ArgumentParser) -> None:
    """Store a tensor as a truncated M-SVD, within a relative error.

    example:
      torchstarm compress scene.hdr -o scene.npz --error 0.02 --transform data
    """
    options.add_input(parser, holes=False)
    options.add_output(parser, "the compressed file, for 'torchstarm decompress'", rounds=False)
    options.add_transform(parser)
    parser.add_argument(
        "--error", type=float, default=0.01, help="the relative error to allow (default: 0.01)"
    )
    options.add_memory(parser)


def decompress(parser: ArgumentParser) -> None:
    """Restore the tensor in a file from 'torchstarm compress'.

    example:
      torchstarm decompress scene.npz -o scene.tif
    """
    parser.add_argument("input", type=as_path, metavar="IN", help="the compressed file")
    parser.add_argument(
        "--like",
        type=as_path,
        metavar="FILE",
        help="the file that was compressed, for its coordinates, header, frame rate and type",
    )
    parser.add_argument("--key", metavar="NAME", help="which array of that file it was")
    parser.add_argument("--gains", action="store_true", help="it was compressed with --gains")
    options.add_output(parser, f"the restored tensor: {options.TENSOR_FORMATS}")
    options.add_memory(parser)


def solve(parser: ArgumentParser) -> None:
    """Solve a semidefinite program in an SDPA sparse file.

    The problem is max <F0, X> subject to <Fl, X> = c[l] and X positive
    semidefinite, which SDPA calls the dual. Finding that it is infeasible or
    unbounded counts as done.

    example:
      torchstarm solve theta1.dat-s --tol 1e-7 --json
    """
    parser.add_argument("input", type=as_path, metavar="FILE", help=".dat-s, gzipped or not")
    parser.add_argument(
        "--method",
        choices=("auto", "admm", "interior_point", "scs"),
        help="the algorithm (default: auto)",
    )
    parser.add_argument(
        "--no-reduce",
        dest="reduce",
        action="store_false",
        default=None,
        help="solve the problem as it is, without looking for its symmetry",
    )
    options.add_solver(parser, tol="1e-6")


def demo(parser: ArgumentParser) -> None:
    """Hide 75% of the pixels of Indian Pines, complete it, and draw the result.

    The picture shows the plain model beside the one that 'complete --auto' chooses.
    Without the extra 'data', a generated scene stands in for Indian Pines.
    """
    parser.add_argument(
        "-o",
        "--output",
        type=as_path,
        metavar="FILE",
        help=f"the picture (default: {DEMO_PICTURE}, with a number if that is taken)",
    )
    parser.add_argument("-f", "--force", action="store_true", help="replace a file that exists")
    options.add_solver(parser, tol="1e-3")


def check(parser: ArgumentParser) -> None:
    """Test this installation on every device, and print a table for a bug report.

    Each solver, layer and kernel path works on a small problem whose answer is known. Other devices
    are also compared with the CPU. The exit code is 1 unless every row passes.
    """
    parser.add_argument(
        "--only", default="", metavar="TEXT", help="the checks with this in their name"
    )
    parser.add_argument(
        "--time-limit",
        type=float,
        default=30.0,
        metavar="SECONDS",
        help="give up on a row after this long (default: 30)",
    )


COMMANDS = (complete, separate, compress, decompress, solve, demo, check)
