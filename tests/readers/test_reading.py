import gzip

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from jointmap import InputError, read_timestreams
from jointmap._readers import stored
from jointmap._readers.tables import read_d_ell, read_noise
from jointmap._readers.text import read_text

N = 80
TRUTH = {
    "time": 0.25 * np.arange(N),
    "lon": 100 + np.arange(N) / 8,
    "lat": -20 + np.arange(N) / 16,
    "signal": np.arange(N) % 7 * 1.5 - 3,
}
FRAME = pd.DataFrame(TRUTH)
CSV = FRAME.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)


def assert_is_the_truth(path, **options):
    (stream,) = read_timestreams(path, **options)
    for name, column in zip(TRUTH, (stream.time_s, stream.lon_deg, stream.lat_deg, stream.signal), strict=True):
        found = np.asarray(column, dtype=float)
        np.testing.assert_allclose(found - found[0] * (name == "time"), TRUTH[name], atol=1e-4, err_msg=name)
    return stream


def times_as(name, values):
    return FRAME.rename(columns={"time": name}).assign(**{name: values}).to_csv(index=False)


TEXTS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16, no mark": CSV.encode("utf-16-le"),
    "code page": ("Relevé du ciel\ntime,lon [°],lat [°],signal [µK]\n" + BODY).encode("cp1252"),
    "CR": CSV.replace("\n", "\r"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "gzip": gzip.compress(CSV.encode()),
    "tabs": CSV.replace(",", "\t"),
    "aligned": FRAME.to_string(index=False),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "Fortran": HEADER.replace(",", " ")
    + "\n"
    + FRAME.to_csv(index=False, header=False, sep=" ", float_format="%.8E").replace("E", "D"),
    "savetxt": "# made today\n# time, lon, lat, signal\n" + BODY.replace(",", " "),
    "title and blanks": "Run 7 of 2024,,,\n\n"
    + HEADER
    + "\n# calibrated\n,,,\n"
    + BODY.replace("\n", "\n\n", 5)
    + ",,,\n",
    "pandas index": FRAME.to_csv(),
    "R": '"time" "lon" "lat" "signal"\n'
    + "".join(f'"{i}" {row.replace(",", " ")}\n' for i, row in enumerate(BODY.split(), 1)),
    "names and units": " Time (s) , RA [deg],Dec [deg] ,TOD\n" + BODY,
    "spaced units": "Time (s) ra [deg] dec [deg] tod\n" + BODY.replace(",", " "),
    "unit row": HEADER + "\ns,deg,deg,K\n" + BODY,
    "trailing commas": CSV.replace("\n", ",\n"),
    "a column of notes": FRAME.assign(note="clear, dry").to_csv(index=False),
    "radians": FRAME.assign(lon=np.radians(FRAME.lon), lat=np.radians(FRAME.lat))
    .to_csv(index=False)
    .replace("lon,lat", "lon [rad],lat_rad"),
    "theta and phi": FRAME.assign(lon=np.radians(FRAME.lon), lat=np.radians(90 - FRAME.lat))
    .to_csv(index=False)
    .replace("lon,lat", "phi,theta"),
    "Unix": times_as("time", 1.7e9 + FRAME.time),
    "MJD": times_as("MJD", 60000 + FRAME.time / 86400),
    "MJD, unlabelled": times_as("time", 60000 + FRAME.time / 86400),
    "JD": times_as("time [JD]", 2460000 + FRAME.time / 86400),
    "ISO": times_as("time", pd.Timestamp("2024-02-29 23:59:50") + pd.to_timedelta(FRAME.time, "s")),
    "ms": times_as("time [ms]", 1000 * FRAME.time),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_as_people_save_it(kind, tmp_path):
    content = TEXTS[kind]
    (tmp_path / "a").write_bytes(content if isinstance(content, bytes) else content.encode())
    stream = assert_is_the_truth(tmp_path / "a")
    assert stream.absolute_time == kind.startswith(("Unix", "MJD", "JD", "ISO"))


@given(
    st.lists(
        st.tuples(*[st.floats(allow_nan=False, allow_infinity=False) | st.just(np.nan)] * 2), min_size=3, max_size=12
    ),
    st.sampled_from([",", ";", "\t", " ", ", ", "  "]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "# note\n", "Título\n\n"]),
    st.booleans(),
    st.sampled_from(["{!r}", "{:.17e}", '"{!r}"']),
)
def test_generated_text_reads_back_exactly(rows, delimiter, newline, encoding, above, comma, style):
    mark = "," if comma and "," not in delimiter else "."
    lines = [delimiter.join(style.format(v).replace(".", mark) for v in (i + 0.5, *row)) for i, row in enumerate(rows)]
    text = above + "\n".join([delimiter.join(["a", "b", "c"]), *lines])
    table = read_text(text.replace("\n", newline).encode(encoding), "generated")
    np.testing.assert_array_equal(np.transpose([table.numbers("b")[:], table.numbers("c")[:]]), rows)


def write_fits(path):
    columns = [
        fits.Column("TIME", "D", "s", array=TRUTH["time"]),
        fits.Column("RA", "1E", "deg", array=TRUTH["lon"]),
        fits.Column("DEC", "1D", "radians", array=np.radians(TRUTH["lat"]), dim="(1)"),
        fits.Column("SIGNAL", "I", array=np.round((TRUTH["signal"] - 100) / 0.5)),
        fits.Column("GOOD", "L", array=np.arange(N) != 3),
    ]
    decoy = fits.BinTableHDU(Table({"time": np.zeros(500)}))
    fits.HDUList([fits.PrimaryHDU(), decoy, fits.BinTableHDU.from_columns(columns)]).writeto(path)
    for key, value in (("TSCAL4", 0.5), ("TZERO4", 100)):
        fits.setval(path, key, value=value, ext=2)


def write_hdf5(path, **options):
    with h5py.File(path, "w") as file:
        for name, values in TRUTH.items():
            file.create_dataset(f"scan/{name}", data=values.astype(">f4")[:, None], **options)


def write_with(save, **options):
    def write(path):
        with path.open("wb") as file:
            save(file, **options)

    return write


WRITERS = {
    "FITS": write_fits,
    "HDF5": write_hdf5,
    "HDF5, compressed": lambda path: write_hdf5(path, compression="gzip"),
    "HDF5 table": lambda path: Table(TRUTH).write(path, path="data", format="hdf5"),
    "HDF5 table with units": lambda path: Table(TRUTH | {"lon": 60 * TRUTH["lon"]}, units={"lon": "arcmin"}).write(
        path, path="data", format="hdf5", serialize_meta=True
    ),
    "ECSV": lambda path: Table(TRUTH, units={"lon": "deg"}).write(path, format="ascii.ecsv"),
    "NPZ": write_with(np.savez, **TRUTH),
    "NPZ, compressed rows": write_with(np.savez_compressed, **{k: v[None] for k, v in TRUTH.items()}),
    "NPY": write_with(np.save, arr=FRAME.to_records(index=False)),
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("in_pieces", [False, True])
def test_binary_formats_whole_and_truncated(kind, in_pieces, tmp_path, monkeypatch):
    if in_pieces:
        monkeypatch.setattr(stored, "SMALL_ROWS", 1)
    WRITERS[kind](path := tmp_path / "no suffix")
    stream = assert_is_the_truth(path)
    np.testing.assert_allclose(stream.signal[5:9], TRUTH["signal"][5:9])
    if kind == "FITS":
        assert np.flatnonzero(stream.flag).tolist() == [3]
    cut = path.read_bytes()[: -2880 if kind == "FITS" else -11]
    path.write_bytes(cut)
    with pytest.raises(InputError, match="no suffix"):
        assert_is_the_truth(path)


def test_detectors_from_columns_labels_and_rows(tmp_path):
    wide = FRAME.rename(columns={"signal": "A"}).assign(B=-FRAME.signal)
    wide.to_csv(tmp_path / "wide.csv", index=False)
    long = pd.concat([FRAME.assign(detector="007"), FRAME.assign(detector="08", signal=-FRAME.signal)]).sort_index(
        kind="stable"
    )
    long.to_csv(tmp_path / "long.csv", index=False)
    np.savez(tmp_path / "rows.npz", **TRUTH | {"signal": [FRAME.signal, -FRAME.signal]})
    for name, columns, expected in (
        ("wide.csv", "signal=A,signal=B", ["A", "B"]),
        ("long.csv", None, ["007", "08"]),
        ("rows.npz", None, ["signal_0", "signal_1"]),
    ):
        streams = read_timestreams(tmp_path / name, columns=columns)
        assert [stream.detector for stream in streams] == expected
        np.testing.assert_array_equal([stream.signal[:] for stream in streams], [FRAME.signal, -FRAME.signal])


def test_empty_cells_are_missing_values(tmp_path):
    (tmp_path / "a").write_text(HEADER + "\n-1,1,n/a,\n-0.5,#DIV/0!,1,inf\n" + BODY)
    (stream,) = read_timestreams(tmp_path / "a")
    np.testing.assert_array_equal([stream.signal[:2], stream.lon_deg[:2]], [[np.nan, np.inf], [1, np.nan]])


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (FRAME.assign(lon=FRAME.lon / 57.3, lat=FRAME.lat / 57.3).to_csv(index=False), "look like radians"),
        (CSV.replace("lon,lat", "theta,phi"), "look like degrees"),
        (FRAME.assign(psi=FRAME.lon).to_csv(index=False), "looks like degrees"),
    ],
    ids=["lon", "theta", "psi"],
)
def test_angles_in_the_other_unit_are_warned_of(text, phrase, tmp_path):
    (tmp_path / "a").write_text(text)
    assert phrase in read_timestreams(tmp_path / "a")[0].warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of numbers"),
        (CSV[:-12], "line 81.*truncated"),
        (CSV.replace("signal", "volts"), "no column 'signal'.*'time', 'lon', 'lat', 'volts'"),
        (CSV.replace("lat", "height"), "no column 'lat'"),
        (CSV.replace("lon", "lon [furlong]"), "unit 'furlong'"),
        (CSV.replace("lat", "lon"), "two columns named"),
        (CSV + "20,1,1,oops\n", "line 82: 'oops' is not a number"),
        (CSV.replace("lon", "az").replace("lat", "el") + "20,oops,1,1\n", "'az', line 82: 'oops' is not a number"),
        (HEADER + "\n" + '1,2,3,"1,234"\n' * 9, "decimal comma or a thousands separator"),
        (BODY, "It has '1', '2', '3', '4'"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_names_its_fault(text, message, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=message):
        read_timestreams(tmp_path / "a")


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.savez(tmp_path / "a.npz", **TRUTH | {"signal": np.array([Trap()] * N)})
    with pytest.raises(InputError, match="pickled"):
        read_timestreams(tmp_path / "a.npz")
    assert not (tmp_path / "sprung").exists()


def test_noise_tables_and_spectra_share_the_reading_layer(tmp_path):
    (tmp_path / "n").write_text("Noise\nF_lo [mHz];f_hi (mHz);PSD\n0;100,5;2,5\n100,5;500;1,0D-1\n", "utf-16")
    table = read_noise(tmp_path / "n")
    np.testing.assert_allclose([table.f_hi_hz, table.psd], [[0.1005, 0.5], [2.5, 0.1]])
    (tmp_path / "s").write_text('"L" "TT" "TE"\n"1" 2 10.5 1\n"2" 3 20 1\n')
    assert read_d_ell(tmp_path / "s").tolist() == [0, 0, 10.5, 20]
