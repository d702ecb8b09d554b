"""EDF, CBF, MRC and FITS, as their libraries write them, and what their headers declare."""

import gzip
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from files import refused, same
from numpy.testing import assert_array_equal

from grahtp.io import limits, load
from grahtp.io.stacks import parts

STACK = np.random.default_rng(0).integers(1, 2**16, (5, 6, 8), np.uint16)
FRAME = STACK[0]

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("error")]


def edf(array, **header):
    module = pytest.importorskip("fabio.edfimage")
    first, *others = array.reshape(-1, *array.shape[-2:])
    image = module.EdfImage(data=first, header=header)
    for frame in others:
        image.append_frame(data=frame, header=header)
    image.write("y")


def gzipped_edf(array):
    edf(array)
    Path("y").write_bytes(gzip.compress(Path("y").read_bytes()))


def cbf(array, items=""):
    pytest.importorskip("fabio.cbfimage").CbfImage(data=array).write("y")
    replace(b"_array_data.data", items.encode() + b"\n_array_data.data")


def mrc(array, **fields):
    with pytest.importorskip("mrcfile").new("y", array, overwrite=True) as file:
        for field, value in fields.items():
            file.header[field] = value


def fits(*hdus):
    pytest.importorskip("astropy.io.fits").HDUList(list(hdus)).writeto("y", overwrite=True)


def hdu(kind, array=None, cards=(), **options):
    made = getattr(pytest.importorskip("astropy.io.fits"), f"{kind}HDU")(array, **options)
    made.header.update(cards)
    return made


def plain_fits(array, cards=()):
    fits(hdu("Primary", array, cards))


def compressed_fits(array, cards=(), **options):
    fits(hdu("Primary"), hdu("CompImage", array, cards, **options))


def replace(old, new):
    content = Path("y").read_bytes()
    assert old in content
    Path("y").write_bytes(content.replace(old, new))


def with_nan(array, where):
    return np.where(where, np.nan, array)


STACK_WRITERS = edf, gzipped_edf, mrc, plain_fits, compressed_fits


@pytest.mark.parametrize("write", [*STACK_WRITERS, cbf])
@pytest.mark.parametrize("dtype", ["u2", "i2", "i1"])
def test_a_frame_keeps_its_values_and_type(write, dtype):
    write(FRAME.astype(dtype))
    same("y", FRAME.astype(dtype))
    refused("y:dark", "drop ':dark'|no array of numbers named")


@pytest.mark.parametrize("write", STACK_WRITERS)
def test_a_stack_has_frames_first_whole_and_in_parts(write):
    write(STACK)
    same("y", STACK)
    found = list(parts("y", 2 * FRAME.nbytes))
    assert [len(part) for part in found] == [2, 2, 1]
    assert_array_equal(np.concatenate(found), STACK, strict=True)


@pytest.mark.parametrize("write", STACK_WRITERS)
def test_the_size_limit_holds_for_the_whole_or_for_a_part(write, monkeypatch):
    write(np.arange(20, dtype="i2").repeat(2**16).reshape(20, 256, 256))
    monkeypatch.setattr(limits, "MAX_ARRAY_BYTES", 2**21)
    refused("y", "GiB of memory")
    assert [frame.mean() for part in parts("y", 2**18) for frame in part] == list(range(20))


@pytest.mark.parametrize("write", [*STACK_WRITERS, cbf])
def test_a_truncated_file_is_never_padded(write):
    expected = FRAME if write in (cbf, edf) else STACK
    write(expected)
    content = Path("y").read_bytes()
    for length in range(1, len(content), len(content) // 60):
        Path("y.edf").write_bytes(content[:length])
        try:
            found = load("y.edf")
        except ValueError as error:
            assert any(word in str(error) for word in ("truncated", "compressed", "no array"))
        else:  # only padding was lost
            assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("write", "module", "extra"),
    [
        (edf, "fabio", "fabio"),
        (cbf, "fabio.cbfimage", "fabio"),
        (mrc, "mrcfile.utils", "mrc"),
        (plain_fits, "astropy.io.fits", "fits"),
    ],
)
def test_a_missing_library_is_named_with_its_extra(write, module, extra, monkeypatch):
    write(FRAME)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"y: .*pip install {module.split('.')[0]}.*\[{extra}\]"):
        load("y")


def test_the_libraries_print_nothing():
    edf(FRAME, Title="one", Label="two")
    replace(b"Label", b"Title")  # fabio logs a repeated key
    Path("y").rename("y.edf")
    plain_fits(FRAME)
    Path("y.fits").write_bytes(Path("y").read_bytes()[: 2880 + FRAME.nbytes])  # astropy warns
    script = "from grahtp.io import load; assert (load('y.edf') == load('y.fits')).all()"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")


# ---- EDF ----


def test_edf_offset_and_dummy():
    edf(STACK, DataValueOffset="-100")
    same("y", STACK - 100.0)
    edf(STACK, Dummy=str(FRAME[1, 2]))
    same("y", with_nan(STACK, FRAME[1, 2] == STACK))
    edf(np.float32([[-1.1, -1.05, 0, 3]]), Dummy="-1.1")
    same("y", np.float32([[np.nan, -1.05, 0, 3]]))
    edf(np.float32([[-1.1, -1.05, 0, 3]]), Dummy="-1", DDummy="0.2")
    same("y", np.float32([[np.nan, np.nan, 0, 3]]))
    edf(np.uint16([[0, 1, 2]]), Dummy="-1", DataValueOffset="-1")
    same("y", np.array([[np.nan, 0, 1]]))
    edf(np.uint16([[0, 1, 2]]), Dummy="0", DDummy="0.1")
    same("y", np.uint16([[0, 1, 2]]))


def test_big_endian_edf():
    edf(FRAME.byteswap())
    replace(b"LowByteFirst ;", b"HighByteFirst;")
    same("y", FRAME)


def test_edf_that_cannot_be_read_as_declared():
    edf(FRAME, DataRasterConfiguration="3")
    refused("y", "DataRasterConfiguration is 3")
    edf(FRAME, Compression="Z")
    refused("y", "compressed as Z")
    edf(FRAME)
    replace(b"Dim_2 = 6", b"Dim_2 = 7")
    refused("y", r"frame 1 does not fill its shape \(7, 8\)")
    edf(FRAME)
    first = Path("y").read_bytes()
    edf(FRAME[:3])
    Path("y").write_bytes(first + Path("y").read_bytes())
    refused("y", r"frame 2 has shape \(3, 8\), but the first has \(6, 8\)")
    for rest in (first[:100], first[:-1]):
        Path("y").write_bytes(first + rest)
        refused("y", "truncated")
    general = b"{\nEDF_DataFormatVersion = 2.40 ;\nEDF_DataBlocks = 2 ;\nDataValueOffset = 1 ;\n}\n"
    Path("y").write_bytes(general + first)
    refused("y", "truncated")
    Path("y").write_bytes(general + 2 * first)
    same("y", np.stack([FRAME + 1.0] * 2))


# ---- CBF ----


def test_cbf_gaps_and_undefined_pixels():
    counts = np.int32([[5, -1, 2**30], [-2, 0, 7]])
    cbf(counts)
    same("y", counts)
    cbf(counts, '_array_data.header_convention "PILATUS_1.2"')
    same("y", with_nan(counts, counts < 0))
    loop = "loop_\n_array_intensities.linearity\n_array_intensities.undefined_value\nlinear -1\n"
    cbf(counts, loop)
    same("y", with_nan(counts, counts == -1))
    cbf(counts)
    Path("y").write_bytes(Path("y").read_bytes() + b"\n" + loop.encode())
    same("y", with_nan(counts, counts == -1))


def test_cbf_that_cannot_be_read_as_declared():
    cbf(FRAME, "_array_intensities.linearity sqrt_scaled")
    refused("y", "stored as sqrt_scaled")
    cbf(FRAME, "loop_\n_array_structure_list.index\n_array_structure_list.precedence\n1 2\n2 1")
    refused("y", "reverses or swaps the axes")
    cbf(FRAME)
    content = Path("y").read_bytes()
    at = content.index(b"\x0c\x1a\x04\xd5") + 5
    for changed, words in [
        (content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :], "checksum"),
        (content.replace(b"x-CBF_BYTE_OFFSET", b"x-CBF_PACKED"), "compression x-CBF_PACKED"),
        (content.replace(b"Dimension: 8", b"Dimension: 8000000000"), "not one frame of shape"),
        (2 * content, "several images"),
    ]:
        Path("y").write_bytes(changed)
        refused("y", words)


# ---- MRC ----


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f4", ">i2", "c8"])
def test_mrc_types(dtype):
    mrc((STACK // 64).astype(dtype))
    same("y", (STACK // 64).astype(dtype.lstrip(">")))


def test_mrc_with_an_extended_header_or_no_machine_stamp():
    with pytest.importorskip("mrcfile").new("y", STACK) as file:
        file.set_extended_header(np.ones(100, "u1"))
    same("y", STACK)
    mrc(STACK, machst=0, mapc=0, mapr=0, maps=0)
    same("y", STACK)


def test_mrc_bytes_are_unsigned_where_the_header_says_so():
    signed = FRAME.astype("i1")
    for flags, expected in ((0, signed.view("u1")), (1, signed)):
        mrc(signed, extra2=bytes(40) + struct.pack("<2i", 1146047817, flags) + bytes(36))
        same("y", expected)
    mrc(signed, dmin=0, dmax=255)
    same("y", signed.view("u1"))


def test_mrc_that_cannot_be_read_as_declared():
    for fields, words in [
        ({"mapc": 2, "mapr": 1}, r"axes \(mapc, mapr, maps\) are \(2, 1, 3\)"),
        ({"nz": 2**30}, "truncated"),
        ({"nsymbt": 2**31 - 1}, "truncated"),
        ({"nz": 4}, "more frames than it declares"),
        ({"nx": -8, "ny": -6}, "negative size"),
        ({"mode": 101}, "mode '101'"),
    ]:
        mrc(STACK, **fields)
        refused("y", words)


# ---- FITS ----


@pytest.mark.parametrize("write", [plain_fits, compressed_fits])
def test_fits_scales_and_blanks(write):
    stored = STACK.astype("i2")
    blank = int(stored[3, 2, 1])
    write(stored, {"BLANK": blank})
    same("y", with_nan(stored, stored == blank))
    write(stored, {"BSCALE": 0.1, "BZERO": 1e6, "BLANK": blank})
    same("y", with_nan(0.1 * stored + 1e6, stored == blank))
    write(STACK, {"BLANK": int(FRAME[0, 0]) - 2**15})
    same("y", with_nan(STACK, FRAME[0, 0] == STACK))


@pytest.mark.parametrize("dtype", ["u1", "u4", "i4", "u8", "i8", "f4", "f8"])
def test_fits_types_are_exact(dtype):
    extremes = np.iinfo(dtype) if dtype[0] != "f" else np.finfo(dtype)
    array = np.array([[extremes.min, 1, extremes.max]], dtype)
    plain_fits(array)
    same("y", array)


def test_fits_extensions_by_name_or_number():
    table = hdu("BinTable", np.zeros(100, [("time", "f8")]), name="LOG")
    fits(hdu("Primary"), table, hdu("Image", STACK, name="SCI"))
    for source in ("y", "y:SCI", "y:sci", "y:2"):
        same(source, STACK)
    refused("y:LOG", r"no array of numbers named 'LOG'; it holds SCI \(5, 6, 8\)")
    fits(hdu("Primary", FRAME), *(hdu("Image", frame, name="SCI") for frame in STACK[1:3]))
    refused("y", r"several arrays: PRIMARY \(6, 8\), 1 \(6, 8\), 2 \(6, 8\)")
    refused("y:SCI", "it holds PRIMARY")
    for number in range(3):
        same(f"y:{number}", STACK[number])
    Path("y").write_bytes(Path("y").read_bytes()[: 2 * 2880 + 100])
    refused("y", "truncated or damaged in the header of HDU 1")


def test_fits_compression_must_keep_the_readings():
    compressed_fits(STACK / 7)
    refused("y", "compressed with loss")
    compressed_fits(STACK, compression_type="HCOMPRESS_1", hcomp_scale=4, tile_shape=(1, 6, 8))
    refused("y", "compressed with loss")
    compressed_fits(STACK / 7, compression_type="GZIP_2", quantize_level=0)
    same("y", STACK / 7)
