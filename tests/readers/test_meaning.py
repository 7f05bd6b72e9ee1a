"""What a file states about its columns is honoured, and no part of it is dropped in silence."""

import bz2
import gzip

import astropy.units as u
import h5py
import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import FK5, Angle, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from scipy.io import netcdf_file
from support import QUICK, ROOT

from jointmap import InputError, make_map, read_timestreams, simulate
from jointmap._readers import stored
from jointmap._readers.sky_maps import read_sky_map
from jointmap._timestream import usable

N, START_S = 96, 1710410400  # 2024-03-14 10:00 UTC
K = np.arange(N)
COLUMNS = {"time": K / 4, "ra": 83 + K / 80, "dec": -0.5 + K / 96, "signal": K % 7 * 3.0 + 100}
FRAME, BAD = pd.DataFrame(COLUMNS), K % 31 == 5
DATES = pd.Series(pd.to_datetime(START_S + K / 4, unit="s"))


def hdu(columns=COLUMNS, units=None, **cards):
    made = fits.table_to_hdu(Table(columns, units=units))
    made.header.update(cards)
    return made


def from_fits(folder, *hdus, **options):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(folder / "a.fits", overwrite=True)
    return read_timestreams(folder / "a.fits", **options)


def from_text(folder, text, **options):
    (folder / "a").write_text(text if isinstance(text, str) else text.to_csv(index=False), "utf-8")
    return read_timestreams(folder / "a", **options)


def assert_whole(streams, start_s=0):
    joined = {
        key: np.concatenate([getattr(s, key)[:] for s in streams]) for key in ("time_s", "lon_deg", "lat_deg", "signal")
    }
    for found, expected in zip(joined.values(), (COLUMNS | {"time": start_s + K / 4}).values(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=2e-4)
    assert {stream.absolute_time for stream in streams} == {bool(start_s)}
    assert len({stream.detector for stream in streams}) == 1


def bad_rows(streams):
    return np.concatenate([~usable(stream, slice(None)) for stream in streams])


@pytest.mark.parametrize(
    ("times", "unit", "cards"),
    [
        (K / 4 / 86400, None, {"TIMEUNIT": "d", "MJDREF": 60383 + 10 / 24}),
        (K / 4 + 36000, "s", {"MJDREFI": 60383, "MJDREFF": 0.0}),
        (K / 4 + 69.184, "s", {"JDREF": 2460383.5, "TIMEOFFS": 36000, "TIMESYS": "TT"}),
        (K * 250.0, "10**-3 s", {"DATEREF": "2024-03-14T10:00:00"}),
        (START_S * 10**6 + K * 250000, None, {}),
        (START_S - 315964800 + 18 + K / 4, "gps", {}),
        (K / 240 + 60, "minutes since 2024-03-14 10:00:00 +01:00", {}),
    ],
)
def test_time_units_and_origins(times, unit, cards, tmp_path):
    table = hdu(COLUMNS | {"time": times}, **cards)
    table.columns["time"].unit = unit
    (stream,) = from_fits(tmp_path, table)
    assert_whole([stream], START_S)
    assert bool(stream.warnings) == (not unit and not cards)


@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y %H:%M:%S.%f", "%m/%d/%Y %I:%M:%S.%f %p", "%d.%m.%Y %H:%M:%S,%f", "%d %b %Y %H:%M:%S.%f",
     "%B %d, %Y %H:%M:%S.%f", "%Y/%m/%d %H:%M:%S.%f UTC", "%Y%m%dT%H%M%S.%f"],
)  # fmt: skip
def test_dates_in_the_usual_spellings(form, tmp_path):
    assert_whole(from_text(tmp_path, FRAME.assign(time=DATES.dt.strftime(form))), START_S)


@pytest.mark.parametrize(
    ("delimiter", "form"), [(",", "%d.%m.%Y"), (" ", "%Y-%m-%d"), (" ", "%d/%m/%Y"), (";", "%Y%m%d")]
)
def test_a_date_and_a_time_in_two_columns(delimiter, form, tmp_path):
    frame = FRAME.assign(time=DATES.dt.strftime("%H:%M:%S.%f"), date=DATES.dt.strftime(form))[["date", *COLUMNS]]
    assert_whole(from_text(tmp_path, frame.to_csv(index=False, sep=delimiter)), START_S)


def test_a_true_doubt_about_dates_is_named_and_can_be_settled(tmp_path):
    earlier = FRAME.assign(time=(DATES - pd.Timedelta(days=10)).dt.strftime("%d/%m/%Y %H:%M:%S.%f"))
    with pytest.raises(InputError, match="the day and the month cannot be told apart"):
        from_text(tmp_path, earlier)
    assert_whole(from_text(tmp_path, earlier, columns="time=time[day first]"), START_S - 864000)
    serial = FRAME.assign(time=45365 + (36000 + K / 4) / 86400)
    assert "spreadsheet" in from_text(tmp_path, serial)[0].warnings[0]
    assert_whole(from_text(tmp_path, serial, columns="time=time[excel]"), START_S)


def test_leap_seconds_and_midnights_keep_the_samples_spacing(tmp_path):
    moments = (Time("2016-12-31T23:59:50") + K / 4 * u.s).isot
    for cells in (moments, [moment[11:] for moment in moments]):
        np.testing.assert_allclose(np.diff(from_text(tmp_path, FRAME.assign(time=cells))[0].time_s), 0.25, atol=1e-5)


@pytest.mark.parametrize("style", [{"sep": ":"}, {}, {"sep": " ", "pad": True}])
def test_sexagesimal_angles_and_the_sign_of_minus_zero(style, tmp_path):
    ra, dec = (
        Angle(COLUMNS[key], "deg").to_string(unit, precision=3, **style)
        for key, unit in (("ra", "hourangle"), ("dec", "deg"))
    )
    assert_whole(from_text(tmp_path, FRAME.assign(ra=ra, dec=dec)))


@pytest.mark.parametrize("delimiter", ["\t", ", ", ";", " | "])
def test_cells_may_hold_spaces_and_line_breaks(delimiter, tmp_path):
    rows = FRAME.assign(time=DATES, detector="north horn", note="all is well").astype(str)
    rows.loc[3, "detector"], rows.loc[7, "note"] = "north\xa0horn", '"rain,\n3 mm"'
    text = "\n".join(delimiter.join(row) for row in [list(rows), *rows.to_numpy().tolist()])
    assert_whole(streams := from_text(tmp_path, text), START_S)
    assert streams[0].detector == "north horn"


def test_units_can_be_stated_and_marks_are_missing_values(tmp_path):
    odd = hdu(COLUMNS | {"time": K * 2500, "ra": COLUMNS["ra"] * 1000})
    odd.columns["time"].unit, odd.columns["ra"].unit = "Hus", "mDeg"
    with pytest.raises(InputError, match="'Hus'"):
        from_fits(tmp_path, odd)
    assert_whole(from_fits(tmp_path, odd, columns="time=time[100 us]"))
    (stream,) = from_text(tmp_path, FRAME.assign(ra=np.where(BAD, -999, FRAME.ra)))
    np.testing.assert_array_equal(np.isnan(stream.lon_deg[:]), BAD)


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"EQUINOX": 1950.0}, "fk4"),
        ({"RADESYS": "FK4"}, "fk4"),
        ({"RADESYS": "FK5", "EQUINOX": 2030.5}, FK5(equinox="J2030.5")),
    ],
)
def test_other_equinoxes_become_icrs_with_their_angles(cards, frame, tmp_path):
    (stream,) = from_fits(tmp_path, hdu(COLUMNS | {"psi": 0.0 * K}, **cards))
    place, south = (SkyCoord(FRAME.ra, FRAME.dec - step, unit="deg", frame=frame).icrs for step in (0, 0.01))
    assert place.separation(SkyCoord(stream.lon_deg[:], stream.lat_deg[:], unit="deg")).arcsec.max() < 0.5
    np.testing.assert_allclose(stream.psi_rad[:], np.pi - place.position_angle(south).rad, atol=1e-5)


def test_conventions_of_polarisation_frames_and_pixels(tmp_path):
    (stream,) = from_fits(tmp_path, hdu(COLUMNS | {"psi": K / 50}, POLCCONV="IAU", TCTYP2="GLON-TAN"))
    np.testing.assert_allclose(stream.psi_rad[:], -K / 50)
    assert stream.frame == "galactic"
    assert "header says" in from_fits(tmp_path, hdu(COORDSYS="E"))[0].warnings[0]
    rng = np.random.default_rng(0)
    pixels = rng.integers(48, size=3000)
    nested = from_fits(
        tmp_path, hdu({"pixel": pixels, "signal": pixels + rng.normal(size=3000)}, ORDERING="NESTED", NSIDE=2)
    )
    np.testing.assert_allclose(make_map(nested, nside=2, **QUICK).map + 23.5, hp.ring2nest(2, np.arange(48)), atol=0.6)
    with pytest.raises(InputError, match="for nside 2, not 4"):
        make_map(nested, nside=4)


@pytest.mark.parametrize("in_pieces", [False, True])
def test_bit_fields_and_nulls_in_fits(in_pieces, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "SMALL_ROWS", 1 if in_pieces else N)
    bits = fits.ColDefs([fits.Column("flag", "19X", array=BAD[:, None] & (np.arange(19) == K[:, None] % 19))])
    np.testing.assert_array_equal(
        bad_rows(from_fits(tmp_path, fits.BinTableHDU.from_columns(hdu().columns + bits))), BAD
    )
    text = [
        fits.Column(key, "F9.4", null="-1.0000", array=np.where(BAD, -1, values)) for key, values in COLUMNS.items()
    ]
    np.testing.assert_array_equal(bad_rows(from_fits(tmp_path, fits.TableHDU.from_columns(text))), BAD)


@pytest.mark.parametrize(
    ("mark", "attributes"),
    [(-5, {"missing_value": np.int16([-7, -5])}), (4096, {"valid_range": np.int16([0, 4095])}), (-1, {"valid_min": 0}),
     (-32767, {}), (-1, {"_Unsigned": "true", "_FillValue": np.int16(-1)})],
)  # fmt: skip
@pytest.mark.parametrize("classic", [False, True])
def test_netcdf_missing_and_packed_values(mark, attributes, classic, tmp_path):
    columns = COLUMNS | {"signal": np.where(BAD, mark, 2 * FRAME.signal).astype("i2")}
    attributes = attributes | {"scale_factor": 0.5}
    if classic:
        with netcdf_file(tmp_path / "a", "w") as file:
            file.createDimension("n", N)
            for name, values in columns.items():
                file.createVariable(name, values.dtype, ["n"])[:] = values
            for key, value in attributes.items():
                setattr(file.variables["signal"], key, value)
    else:
        with h5py.File(tmp_path / "a", "w") as file:
            file.update(columns | {"detector": np.zeros(N)})
            file["detector"].attrs["NAME"] = "This is a netCDF dimension but not a netCDF variable.   96"
            file["signal"].attrs.update(attributes)
            file.attrs["_NCProperties"] = "version=2"
    (stream,) = read_timestreams(tmp_path / "a")
    np.testing.assert_array_equal(stream.signal[:], np.where(BAD, np.nan, FRAME.signal))
    assert stream.detector == "signal"


def test_every_extension_is_read_or_named(tmp_path):
    halves = [{key: values[rows] for key, values in (COLUMNS | {"flag": BAD}).items()} for rows in (K < 48, K >= 48)]
    tables = [
        hdu({key: half[key] for key in keys}, EXTNAME=name, EXTVER=version)
        for version, half in enumerate(halves, 1)
        for name, keys in (("DATA", ["time", "signal"]), ("POINTING", ["time", "ra", "dec", "flag"]))
    ]
    assert_whole(streams := from_fits(tmp_path, *tables))
    np.testing.assert_array_equal(bad_rows(streams), BAD)
    pair = [hdu(EXTNAME=name) for name in "AB"]
    assert [stream.detector for stream in from_fits(tmp_path, *pair)] == ["A", "B"]
    assert_whole(from_fits(tmp_path, *pair, columns="signal=B/signal"))
    assert (
        "'CUTS/flag' was left out" in from_fits(tmp_path, hdu(), hdu({"flag": BAD[:9]}, EXTNAME="CUTS"))[0].warnings[0]
    )


def test_groups_links_and_user_blocks_in_hdf5(tmp_path):
    with h5py.File(tmp_path / "cuts.h5", "w") as file:
        file["bad"] = BAD[48:]
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=2048) as file:
        for name, rows in (("one", K < 48), ("two", K >= 48)):
            file.create_group(name).update({key: values[rows] for key, values in COLUMNS.items()})
        file["cuts"], file["one/loop"], file["z/signal"] = BAD[:48], file["/"], file["one/signal"]
        file["one/flag"], file["two/flag"] = h5py.SoftLink("/cuts"), h5py.ExternalLink("cuts.h5", "bad")
    assert_whole(streams := read_timestreams(tmp_path / "a.h5"))
    np.testing.assert_array_equal(bad_rows(streams), BAD)


def test_files_in_a_folder_are_read_or_named(tmp_path):
    hdu().writeto(tmp_path / "a.fts")
    FRAME.to_csv(tmp_path / "b.csv.tmp")
    pd.DataFrame({"humidity": K}).to_parquet(tmp_path / "weather.parquet")
    assert_whole(streams := read_timestreams(tmp_path))
    assert "b.csv.tmp" in streams[0].notes[0]
    assert "weather.parquet" in streams[0].notes[0]


def test_rows_of_samples_and_rows_of_detectors(tmp_path):
    rows = {key: values.reshape(-1, 8) for key, values in COLUMNS.items()}
    for packed in (rows, rows | {"time": rows["time"][:, 0]}):
        assert_whole(streams := from_fits(tmp_path, hdu(packed)))
        assert "--cells samples" in streams[0].warnings[0]
        assert from_fits(tmp_path, hdu(packed), cells="samples")[0].warnings == ()
    assert len(from_fits(tmp_path, hdu(packed), cells="detectors")) == 8
    side_by_side = COLUMNS | {"signal": np.ones((N, 100)), "ra": COLUMNS["ra"][:, None] + np.arange(100) / 80}
    assert [len(stream.signal) for stream in from_fits(tmp_path, hdu(side_by_side))] == [N] * 100


def astropy_table():
    place = SkyCoord(FRAME.ra, FRAME.dec, unit="deg").transform_to(FK5(equinox="J1975"))
    return Table({"time": Time(START_S + K / 4, format="unix").tai, "place": place, "signal": COLUMNS["signal"]})


def write_workbook(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"observer": ["the night crew"]}).to_excel(book, sheet_name="About", index=False)
        FRAME.assign(time=DATES).to_excel(book, sheet_name="Scan", index=False, startrow=2)


WRITERS = {
    "a.parquet": lambda path: (
        FRAME.drop(columns="time").set_index(DATES.dt.tz_localize("UTC")).to_parquet(path, row_group_size=20)
    ),
    "a.xlsx": write_workbook,
    "a.ecsv": lambda path: astropy_table().write(path),
    "a.fits": lambda path: astropy_table().write(path),
    "a.bz2": lambda path: path.write_bytes(bz2.compress(FRAME.assign(time=DATES).to_csv().encode(), 1)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_programs_files(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert_whole(streams := read_timestreams(tmp_path / name), START_S)
    np.testing.assert_array_equal(streams[0].signal[15:45], FRAME.signal[15:45])


@pytest.mark.parametrize("name", ["fixed", "table", "columns"])
def test_pandas_own_hdf5_files(name):
    assert_whole(read_timestreams(ROOT / f"tests/data/peers/pandas-{name}.h5"), START_S)


def test_tables_in_memory():
    assert_whole(read_timestreams(astropy_table()), START_S)
    assert_whole(read_timestreams(FRAME.drop(columns="time").set_index(DATES).convert_dtypes()), START_S)


@pytest.mark.parametrize(
    ("head", "message"),
    [
        (b"CDF\x05", "nccopy"),
        (b"MATLAB 5.0", "-v7.3"),
        (b"\xd0\xcf\x11\xe0", "as xlsx"),
        (gzip.compress(b"PAR1"), "Unpack"),
    ],
    ids=["CDF-5", "MATLAB", "xls", "packed"],
)
def test_a_sound_file_of_another_kind_is_named(head, message, tmp_path):
    (tmp_path / "a").write_bytes(head + bytes(64))
    with pytest.raises(InputError, match=message):
        read_timestreams(tmp_path / "a")


@pytest.mark.parametrize(
    ("columns", "cards"),
    [
        ({"PIXEL": np.arange(12, 24), "M": np.ones(12)}, {"OBJECT": "PARTIAL"}),
        ({"M": np.ones(12)}, {"FIRSTPIX": 12, "LASTPIX": 23}),
        ({"M": np.where(np.arange(48) // 12 == 1, 1, 9)}, {"TNULL1": 9}),
        ({"A": np.zeros(48), "M": np.where(np.arange(48) // 12 == 1, 1, -99.9).astype("f4")}, {"BAD_DATA": -99.9}),
    ],
)
def test_partial_healpix_maps(columns, cards, tmp_path):
    primary = fits.PrimaryHDU(header=fits.Header({"COORDSYS": "C"}))
    fits.HDUList([primary, hdu(columns, NSIDE=2, ORDERING="RING", **cards)]).writeto(tmp_path / "m")
    found = read_sky_map(tmp_path / "m", "m", "--mask-column")
    np.testing.assert_array_equal(found.values, np.where(np.arange(48) // 12 == 1, 1, np.nan))
    assert (found.frame, found.assumptions) == ("equatorial", ())
    assert bool(read_sky_map(tmp_path / "m", None, "--mask-column").assumptions) == ("A" in columns)


def test_inspect_says_what_would_be_read(run, tmp_path):
    run("simulate", "--flagged=0.1", f"--out={tmp_path / 'a.fits'}")
    status, printed = run("inspect", tmp_path / "a.fits")
    assert status == 0
    for phrase in (
        "lon       ra",
        "not used  'sky'",
        "Samples: 56,000",
        "equatorial",
        "10 Hz",
        "5,599.9 s",
        "--pixel-size 3",
    ):
        assert phrase in printed
    assert float(printed.split("Flagged: ")[1].split("%")[0]) == pytest.approx(10, abs=2)


def test_detectors_that_follow_each_other_stay_on_disk(tmp_path, monkeypatch):
    from jointmap._results.write_timestream import write_timestream
    from jointmap._timestream import Lazy

    monkeypatch.setattr("jointmap._readers.roles._LONG_ROWS", 100)
    monkeypatch.setattr("jointmap._readers.table._PIECE_ROWS", 700)
    streams, _ = simulate("camera", camera_side=2, n_samples=500)
    write_timestream(tmp_path / "a.h5", streams[::-1], {})
    for read, written in zip(read_timestreams(tmp_path / "a.h5"), streams, strict=True):
        assert (read.detector, type(read.signal)) == (written.detector, Lazy)
        np.testing.assert_array_equal(read.signal[:], written.signal)
        np.testing.assert_array_equal(read.lon_deg[7:9], written.lon_deg[7:9])
