import io
import struct
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import torchstarm as ts
from tests.io.helpers import assert_loads_as, matlab_73

CUBE = np.arange(60.0).reshape(3, 4, 5)
MATRIX = np.array([[0, 2.5, 0, 0], [1, 0, 0, 0], [0, -3, 0, 0]])
HANDLE = np.array([0xDD000000, 2, 1, 1, 1, 1], "<u4")  # how MATLAB refers to an object


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(kind, *parts):
    return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))


def shape_and_name(shape, name):
    return element(5, np.array(shape, "<i4").tobytes()) + element(1, name)


def doubles(name, array):
    return matrix(6, shape_and_name(array.shape, name), element(9, array.tobytes("F")))


def an_object(name, kind):
    handle = matrix(13, shape_and_name((6, 1), b""), element(6, HANDLE.tobytes()))
    return matrix(17, element(1, name), element(1, b"MCOS"), element(1, kind), handle)


def a_struct(name, **fields):
    labels = b"".join(field.encode().ljust(8, b"\0") for field in fields)
    layout = struct.pack("<HHi", 5, 4, 8) + element(1, labels)
    return matrix(2, shape_and_name((1, 1), name), layout, *fields.values())


def write(path, *variables, compressed=False):
    header = io.BytesIO()
    scipy.io.savemat(header, {})
    if compressed:
        variables = [struct.pack("<II", 15, len(z)) + z for z in map(zlib.compress, variables)]
    path.write_bytes(header.getvalue() + b"".join(variables))


@pytest.mark.parametrize("compressed", [False, True])
def test_objects_beside_an_array_are_passed_over(tmp_path, compressed):
    before = an_object(b"log", b"table"), an_object(b"day", b"datetime")
    after = an_object(b"names", b"Map"), doubles(b"", CUBE)  # the objects' own store has no name
    write(tmp_path / "a.mat", *before, doubles(b"cube", CUBE), *after, compressed=compressed)
    assert_loads_as(CUBE, tmp_path / "a.mat")
    assert_loads_as(CUBE, tmp_path / "a.mat", "cube")


def test_an_object_in_a_struct_is_not_taken_for_numbers(tmp_path):
    signal = np.arange(6.0)[:, None]
    fields = {"day": an_object(b"", b"datetime"), "signal": doubles(b"", signal)}
    write(tmp_path / "a.mat", a_struct(b"scan", **fields))
    assert_loads_as(signal, tmp_path / "a.mat")


def test_a_cut_file_gives_only_an_array_that_is_named(tmp_path):
    write(tmp_path / "a.mat", doubles(b"dark", MATRIX), an_object(b"log", b"table")[:-9])
    with pytest.raises(ValueError, match="truncated"):
        ts.io.load(tmp_path / "a.mat")
    assert_loads_as(MATRIX, tmp_path / "a.mat", "dark")


def test_sparse_matrices_in_older_files(tmp_path):
    sparse = scipy.sparse.csc_matrix(MATRIX)
    scipy.io.savemat(tmp_path / "4.mat", {"A": sparse}, format="4")
    scipy.io.savemat(tmp_path / "5.mat", {"model": {"A": sparse}})
    assert_loads_as(MATRIX, tmp_path / "4.mat")
    assert_loads_as(MATRIX, tmp_path / "5.mat")


@pytest.mark.parametrize("dense", [MATRIX, MATRIX * (1 - 2j), MATRIX != 0, 0 * MATRIX])
def test_a_sparse_matrix_in_version_73(tmp_path, dense):
    sparse, is_logical = scipy.sparse.csc_array(dense), dense.dtype == bool
    data = sparse.data.astype("u1") if is_logical else sparse.data
    with matlab_73(tmp_path / "a.mat") as file:
        group = file.create_group("model/A")
        group.attrs["MATLAB_class"] = np.bytes_("logical" if is_logical else "double")
        group.attrs["MATLAB_sparse"] = np.uint64(len(dense))
        group["jc"] = sparse.indptr.astype("u8")
        if sparse.nnz:
            pairs = [("real", "f8"), ("imag", "f8")]
            group["data"] = data.view(pairs) if np.iscomplexobj(data) else data
            group["ir"] = sparse.indices.astype("u8")
    assert_loads_as(dense, tmp_path / "a.mat")
    assert_loads_as(dense, tmp_path / "a.mat", "model.A")


def test_version_73_finds_a_struct_in_a_cell_among_objects(tmp_path):
    h5py = pytest.importorskip("h5py")
    with matlab_73(tmp_path / "a.mat") as file:
        file["#refs#/a/cube"], file["#refs#/column"] = CUBE.T, CUBE
        file["#subsystem#/MCOS"] = np.array([[file["#refs#/column"].ref]], h5py.ref_dtype)
        file["scans"] = np.array([[file["#refs#/a"].ref]], h5py.ref_dtype)
        file.create_dataset("log", data=HANDLE[None]).attrs["MATLAB_class"] = np.bytes_("table")
    assert_loads_as(CUBE, tmp_path / "a.mat")
    with pytest.raises(ValueError, match=r"it has scans.0.cube \(3×4×5\)$"):
        ts.io.load(tmp_path / "a.mat", "log")
