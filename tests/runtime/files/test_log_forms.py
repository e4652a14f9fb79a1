"""One test, saved in the ways that loggers and spreadsheets save it, reads as the same record."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from todkit import TodkitError, TodkitWarning
from todkit.runtime.files.logs import reader
from todkit.runtime.identify.record import read_record

pytestmark = pytest.mark.filterwarnings("error::todkit.runtime.errors.TodkitWarning")

TIMES = 2.0 * np.arange(60)
INPUTS = np.where(TIMES < 10, 0, 62.5)
OUTPUTS = np.round(990 + 30 * (1 - np.exp(-(TIMES - 10).clip(0) / 25)), 2)
START = datetime(2025, 2, 1, 23, 59)


def table(heading, row, end=""):
    """`row` is a format with the time t, the input u, the output y, the date d and the count k."""
    rows = (
        row.format(
            t=t, u=u, y=y, k=k, d=START + timedelta(seconds=t), ms=round(1000 * t), e=t + 1.7e9
        )
        for k, (t, u, y) in enumerate(zip(TIMES, INPUTS, OUTPUTS, strict=True))
    )
    return heading + "\n" * bool(heading) + "\n".join(rows) + "\n" + end


def backwards(text):
    heading, *rows = text.splitlines()
    return "\n".join([heading, *reversed(rows)])


PLAIN = table("time,pwm,temp", "{t},{u},{y}")
FORMS = {
    "plain": PLAIN,
    "no heading": table("", "{t} {u} {y}"),
    "output first": table("", "{t}\t{y}\t{u}"),
    "decimal commas": table("Zeit;Heizung;Ist", "{t};{u};{y}").replace(".", ","),
    "thousands": table("time (ms),u,y", '"{ms:,}",{u},"{y:,}"'),
    "titles": table(
        "Bench 2, run 7\nStarted 2025-02-01\n\ntime,u,y", "{t},{u},{y}", "Total,,\nend"
    ),
    "row of units": table("Time,Heater,Block\nms,%,°C", "{ms},{u},{y}"),
    "units between spaces": table("t [ms]  duty [%]  T [°C]", "{ms}  {u}  {y}"),
    "units in cells": table("time,a,b", "{ms} ms,{u}%,{y} °C"),
    "numpy": table("# time_ms u y", "{ms:.6e} {u:.6e} {y:.6e}"),
    "pandas": table(",time,u,y,note", "{k},{t},{u},{y},ok"),
    "spare columns": table("sample,time,setpoint,ambient,Q1,Q2,T1", "{k},{t},{u},{y},{u},0,{y}"),
    "a PID library's words": table("time,Setpoint,Input,Output", "{t},1020,{y},{u}"),
    "a height": table("t,u,h", "{t},{u},{y}"),
    "counted rows and times": table("", "{k},{t},{u},{y}"),
    "unix": table("ts,u,y", "{e},{u},{y}"),
    "unix milliseconds": table("timestamp,u,y", "{e:.0f}000,{u},{y}"),
    "iso": table("when,u,y", "{d:%Y-%m-%dT%H:%M:%S}+01:00,{u},{y}"),
    "day first": table("when;u;y", "{d:%d.%m.%Y %H:%M:%S};{u};{y}"),
    "month first": table("when,u,y", "{d:%m/%d/%Y %I:%M:%S %p},{u},{y}"),
    "date and clock": table("Date,Time,u,y", "{d:%d %b %Y},{d:%H:%M:%S},{u},{y}"),
    "clock over midnight": table("", "{d:%H:%M:%S}|{u}|{y}"),
    "newest first": backwards(PLAIN),
    "heading twice": PLAIN.replace("\n40.0", "\ntime,pwm,temp\n40.0"),
    "serial monitor": table("booting", "{d:%H:%M:%S}.000 -> temp:{y},pwm:{u}"),
    "plotter's labels": table("", "millis={ms} pwm={u} rpm={y}"),
    "klipper": table("pwm: 10.000 62.500", "{t:.3f} {y:.3f}", "phase done start: 118.000\n"),
    "trace": table("todkit_trace,sample,time,x1,y:a,u:b,reading:a", "1,{k},{t},{y},{y},{u},{k}"),
    "home assistant": table(
        "entity_id,state,last_changed\nnumber.valve,0,2025-02-01T23:59:00Z",
        "sensor.room,{y},{d:%Y-%m-%dT%H:%M:%S}.000Z",
        "number.valve,62.5,2025-02-01T23:59:10.000Z\nsun.sun,below_horizon,2025-02-01T23:59:00Z\n",
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return read_record(tmp_path / "log.csv", **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_record(read, form):
    record = read(FORMS[form])
    assert record.times == pytest.approx(TIMES)
    assert record.outputs == pytest.approx(OUTPUTS)
    assert (record.before, record.input_times[-1], record.inputs[-1]) == (0, 10, 62.5)


def test_a_spreadsheets_dates_are_days(read):
    rows = "".join(
        f"{45700 + t / 1440:.9f},{u},{y}\n" for t, u, y in zip(TIMES, INPUTS, OUTPUTS, strict=True)
    )
    assert read("time,u,y\n" + rows).times == pytest.approx(60 * TIMES, abs=1e-3)


def test_columns_are_named_by_heading_name_or_number(read):
    text = table("t (ms),A (V),B,C", "{ms},{u},{y},{k}.5")
    record = read(text, time="1", input="a", output="B")
    assert record.taken == {"time": "t, in ms", "input": "A", "output": "B"}
    assert record.units == ("V", "")


def test_rows_without_times_are_counted(read):
    assert read(table("u,y", "{u},{y}"), time_unit=2).times == pytest.approx(TIMES)


def test_states_and_outages(read):
    text = FORMS["home assistant"].replace("number.valve,0", "switch.heater,off")
    text = text.replace("number.valve,62.5", "switch.heater,on")
    record = read(text.replace(f",{OUTPUTS[20]},", ",unavailable,"))
    assert (record.inputs.tolist(), record.full_scale, record.is_switched) == ([0, 1], 1, True)
    assert (record.outages.tolist(), len(record.times)) == ([40], 59)


def test_a_damaged_cell_and_a_spike_are_left_out_and_told(read):
    text = PLAIN.replace(f",{OUTPUTS[20]}\n", ",1x7\n").replace(f",{OUTPUTS[30]}\n", ",-127\n")
    with pytest.warns(TodkitWarning, match="line 22: '1x7' under 'temp'"):
        record = read(text)
    assert record.outputs == pytest.approx(np.delete(OUTPUTS, [20, 30]))
    assert "-127 at 60 s" in record.cautions[0]


def test_a_step_within_a_gap_is_told(read):
    rows = "".join(
        f"{t + 500 * (t > 8)},{u},{y}\n" for t, u, y in zip(TIMES, INPUTS, OUTPUTS, strict=True)
    )
    assert "changed during a gap" in read("time,u,y\n" + rows).cautions[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table("time,Q1,T1,T2", "{t},{u},{y},{y}"), r"'T1' \(column 3\), 'T2'.*--output-column"),
        (table("time,pwm,valve,T1", "{t},{u},{u},{y}"), "may have its input in 'pwm'.*--input"),
        (table("time,temp", "{t},{y}"), "no input.*--steps"),
        (table("time,u,y", "{ms},{u},{y}"), "--time-unit s or --time-unit ms"),
        (table("time,u,y", "0:{k:02},{u},{y}"), "--time-unit min or s"),
        (table("u,y", "{u},{y}"), "no column of times"),
        (table("time,u,y", "{t},{u},{y}").replace(".", ","), "decimal mark"),
        (table("time;u;y", "{k};{k};1.{k:03}"), "thousands separator"),
        (PLAIN + PLAIN, "line 63: the time goes back"),
        (table("time,pwm,rpm", "{t},255,{y}"), "no step: pwm is 255.*--input-before"),
        (table("time,u,y", "{t},{u},20"), "no response"),
        (PLAIN[:150], "at least 12"),
        (PLAIN.replace(",62.5,", ",6x5,", 9), "line 7: '6x5'.*8 more"),
        (PLAIN.replace("62.5", "1e300"), "numbers above"),
        ("time,u,y\n", "no rows of numbers"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_unclear_is_refused_with_its_fix(read, text, words):
    with pytest.raises(TodkitError, match=words):
        read(text)


def test_too_many_rows_are_refused_before_they_are_parsed(read):
    with pytest.raises(TodkitError, match="more than 2,000,000 rows"):
        read("x\n" * (reader.MAX_LOG_ROWS + 2))


def test_a_trace_ends_where_its_load_changes(read):
    rows = table("", "2,{t},{y},{u}").splitlines()
    loaded = (f"{row},{-5 * (k >= 40)}" for k, row in enumerate(rows))
    record = read("\n".join(["todkit_trace,time,y:block,u:pwm,load1", *loaded]))
    assert (record.names, record.times[-1]) == (("pwm", "block"), 78)
    assert "up to 80 s" in record.cautions[0]
