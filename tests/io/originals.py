"""Files as other programs write them, with a smooth field and holes in it."""

from fractions import Fraction

import numpy as np
import pytest

av, nibabel, netCDF4, rasterio, envi = map(
    pytest.importorskip, ("av", "nibabel", "netCDF4", "rasterio", "spectral.io.envi")
)

AFFINE = np.array([[0, -2.0, 0, 30], [1.5, 0, 0, -20], [0, 0, 3, 7], [0, 0, 0, 1]])
PLACEMENT = rasterio.Affine(30, 2, 500_000, 1, -30, 4_100_000)
RATE = Fraction(30000, 1001)
MAP_INFO = ["UTM", "1", "1", "500000", "4100000", "30", "30", "11", "North", "WGS-84"]


def field(*shape):
    """Of rank one, from 0.2 to 1."""
    factors = [np.exp(np.sin(np.linspace(axis, axis + 3, n))) for axis, n in enumerate(shape)]
    values = np.prod(np.meshgrid(*factors, indexing="ij"), 0) ** 0.2
    return np.maximum(values / values.max(), 0.2)


def holes(*shape):
    return np.random.default_rng(0).random(shape) < 0.15


def write_nifti(path, stored, kind=nibabel.Nifti1Image, packing=(1, 0), order="<"):
    image = kind(stored, None, kind.header_class(endianness=order), dtype=stored.dtype)
    image.set_qform(AFFINE, "scanner")
    image.set_sform(AFFINE + np.eye(4, k=3), "mni")
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4], image.header["descrip"] = 2.5, b"a scan"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a remark"))
    image.header.set_slope_inter(*packing)
    image.to_filename(path)
    return path


def write_geotiff(path, stored, **options):
    height, width, count = stored.shape
    place = {"crs": "EPSG:32611", "transform": PLACEMENT}
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=stored.dtype, **place, **options
    ) as file:
        file.write(np.moveaxis(stored, 2, 0))
        file.descriptions = [f"{band} µm" for band in range(count)]
        file.scales, file.offsets = np.arange(1, count + 1) / 100, [-3.0] * count
        file.update_tags(sensor="a & b")
        file.update_tags(1, STATISTICS_MEAN="7")
    return path


def write_envi(path, stored, **options):
    bands = range(stored.shape[2])
    metadata = {
        "wavelength": [400.5 + band for band in bands],
        "wavelength units": "Nanometers",
        "band names": [f"Band {band}" for band in bands],
        "map info": MAP_INFO,
        "description": "Two lines\nsamples = many",
        "data ignore value": 0,
        "data gain values": [(band + 1) / 100 for band in bands],
        "data offset values": [-3 for _ in bands],
    }
    envi.save_image(str(path), stored, metadata=metadata, **options)
    return path


def write_netcdf(path, kelvin, model="NETCDF4", dims=("time", "lat", "lon")):
    """NaN is missing. The packing holds 247.2 to 312.8."""
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.title, file.version = "Sea", np.int16(3)
        for name, size in zip(dims, kelvin.shape, strict=True):
            file.createDimension(name, None if name == dims[0] == "time" else size)
            file.createVariable(name, "f8", (name,))[:] = np.arange(size)
        file["time"].setncatts(
            {"units": "hours since 1850-01-01", "calendar": "360_day", "bounds": "ends"}
        )
        file.createDimension("two", 2)
        file.createVariable("ends", "f4", ("time", "two"))[:] = file["time"][:][:, None] + [0, 1]
        file.createVariable("code", "S1", ("two",))[:] = np.array([b"o", b"k"])
        file.createVariable("crs", "i4").grid_mapping_name = "latitude_longitude"
        sst = file.createVariable("sst", "i2", dims, fill_value=-32768, zlib=model == "NETCDF4")
        sst.setncatts(
            {"scale_factor": 0.001, "add_offset": 280.0, "units": "K", "grid_mapping": "crs"}
        )
        sst[:] = np.ma.masked_array(np.nan_to_num(kelvin, nan=280), np.isnan(kelvin))
        if model == "NETCDF4":
            notes = file.createGroup("notes")
            notes.createVariable("names", str, ("two",))[:] = np.array(["a", "bé"], object)
            kind = file.createEnumType("u1", "weather", {"clear": 0, "cloud": 1})
            notes.createVariable("sky", kind, ("two",), fill_value=0)[:] = np.uint8([1, 1])
    return path


def write_video(path, pixels, codec="ffv1", stored="bgr0", given="rgb24", sound=None):
    with av.open(str(path), "w") as container:
        height, width = pixels.shape[:2]
        video = container.add_stream(codec, RATE, height=height, width=width, pix_fmt=stored)
        audio = sound and container.add_stream(sound, rate=48000, layout="mono")
        for values in np.moveaxis(pixels, 2, 0):
            container.mux(video.encode(av.VideoFrame.from_ndarray(values.copy(), format=given)))
        container.mux(video.encode())
        if audio:
            tone = (9000 * np.sin(np.arange(16000) / 9)).astype("i2")[None]
            frame = av.AudioFrame.from_ndarray(tone, layout="mono")
            frame.sample_rate, frame.pts = 48000, 0
            container.mux(audio.encode(frame) + audio.encode())
    return path


def read_video(path, given="rgb24"):
    with av.open(str(path)) as container:
        frames = [frame.to_ndarray(format=given) for frame in container.decode(video=0)]
        return np.stack(frames, 2), container.streams.video[0].guessed_rate


def netcdf_content(group, but=""):
    """Everything in a file as it is stored, but for one variable."""
    group.set_auto_maskandscale(False)
    variables = {
        name: (str(one.dtype), one.dimensions, repr(vars(one)), one[...].tolist(), one.filters())
        for name, one in group.variables.items()
        if name != but
    }
    dims = {name: (len(one), one.isunlimited()) for name, one in group.dimensions.items()}
    inner = {name: netcdf_content(one) for name, one in group.groups.items()}
    return group.data_model, repr(vars(group)), dims, variables, inner
