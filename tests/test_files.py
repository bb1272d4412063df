"""Point lists, recordings and configurations, as people save them."""

import csv
import io
import json

import pytest
import yaml

from peers.host import ROOT, cli, simple, until
from peers.opendnp3_master import Master

ROWS = [
    ["type", "index", "name", "unit", "class", "deadband", "value"],
    ["binary_input", "0", "Tür, offen", "", "1", "", "true"],
    ["analog_input", "3", "Öl", "°C", "2", "0.25", "-1234.5"],
    ["counter", "1", "energy", "kWh", "none", "10", "5"],
]


def table(rows=ROWS, delimiter=",", ending="\n", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=ending, **options).writerows(rows)
    return text.getvalue()


def changed(change):
    return [[change(cell) for cell in row] for row in ROWS]


def load(folder, content):
    (folder / "points.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    (folder / "host.yaml").write_text(yaml.safe_dump(simple(points="points.csv")))
    return cli("profile", folder / "host.yaml", "rtu", "--csv")


SAVED = {
    "mark and CRLF": table(ending="\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": table(delimiter="\t").encode("utf-16"),
    "UTF-16 big-endian": table().encode("utf-16-be"),
    "Windows-1252": table().encode("cp1252"),
    "decimal commas": table(changed(lambda cell: cell.replace(".", ",")), ";"),
    "thousands marks": table(changed(lambda cell: cell.replace("-1234.5", "-1.234,5").replace("0.25", "0,25")), ";"),
    "separator hint": "sep=;\n" + table(delimiter=";"),
    "wrapped text": table(changed(lambda cell: cell.replace(", offen", ",\noffen"))),
    "all quoted": table(quoting=csv.QUOTE_ALL),
    "header case": table([[f" {cell.upper()} " for cell in ROWS[0]], *ROWS[1:]]),
    "column order": table([row[::-1] for row in ROWS]),
    "title and blank rows": table([["Bay 4 points, rev. B"], [], ROWS[0], [""] * 7, *ROWS[1:], [], []]),
    "extra columns": table(
        [["No.", *ROWS[0], "Remark", ""], *([n, *row, "checked; ok", ""] for n, row in enumerate(ROWS[1:]))]
    ),
    "type names": table(
        changed(
            lambda cell: {
                "binary_input": "BI",
                "analog_input": "Analog Input",
                "counter": "Counters",
                "true": "TRUE",
            }.get(cell, cell)
        )
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_point_list_means_the_same_however_it_was_saved(tmp_path, form):
    assert load(tmp_path, SAVED[form]).stdout.splitlines() == [
        "\ufefftype,index,name,unit,value,class,static,event,deadband",
        'binary_input,0,"Tür, offen",,true,1,g1v2,g2v2,',
        "counter,1,energy,kWh,5,none,g20v1,g22v5,10",
        "analog_input,3,Öl,°C,-1234.5,2,g30v5,g32v7,0.25",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("type;index;scale\nAI;0;1,000\n", "row 2, column 3 (scale): 1,000 could mean 1000 or 1"),
        ("type,index,deadband\nAI,0,0,5\n", "row 2, column 4: the row has more cells"),
        ("type,index\nAI,0\n\nXY,1\n", 'row 4, column 1 (type): "XY" is not a point type'),
        ("type,index\nAI,0\nAI,0\n", "row 3, column 2 (index): analog_input 0 is defined twice"),
        ("type,index,deadbnd\nAI,0,1\n", "did you mean `deadband`"),
        ("type,index,name\nAI,,x\n", "row 2, column 2 (index): the index is missing"),
        ('type,index,name\nAI,0,"x\nAI,1,y\n', "not closed"),
        ("AI,0\n", "no header row"),
        ("type,index\n", "the list has no points"),
        ("type,index,name\nAI,0,Öl\nAI,1,".encode() + b"T\xfcr\n", "line 3 is not UTF-8, though the rest is"),
        ("type,index,name\nAI,0,a\0\n", "line 2 has a NUL"),
        (b"PK\x03\x04...", "save the sheet as CSV"),
        pytest.param(b" " * (33 << 20), "larger than the limit of 32 MiB", id="too large"),
    ],
)
def test_a_list_that_is_wrong_or_ambiguous_is_refused_with_its_cause(tmp_path, content, message):
    result = load(tmp_path, content)
    assert result.returncode == 1 and message in result.stderr, result.stderr


@pytest.mark.parametrize(
    ("file", "name"),
    [("demo", "transformer"), ("demo", "feeder1"), ("demo", "meter1"), ("demo", "plc"), ("concentrator", "main")],
)
def test_an_exported_list_loads_back_unchanged(tmp_path, file, name):
    path = ROOT / f"configs/{file}.yaml"
    exported, config = cli("profile", path, name, "--csv").stdout, yaml.safe_load(path.read_text())
    (tmp_path / "points.csv").write_text(exported)
    config["outstations"] = [
        entry | {"points": "points.csv"} for entry in config["outstations"] if entry["name"].replace("{n}", "1") == name
    ]
    (tmp_path / "host.yaml").write_text(yaml.safe_dump(config))
    assert cli("profile", tmp_path / "host.yaml", name, "--csv").stdout == exported != ""
    assert cli("profile", tmp_path / "host.yaml", name).stdout == cli("profile", path, name).stdout


def test_names_cannot_act_as_formulas_or_markup(start, tmp_path):
    names = ["=1+1", "+SUM(A1)", "-2", "@cmd", "'=quoted", "<b>|x"]
    (tmp_path / "a.yaml").write_text(
        yaml.safe_dump(
            simple(
                points={"analog_inputs": [{"index": n, "name": name, "unit": "=A1"} for n, name in enumerate(names)]}
            )
        )
    )
    exported = cli("profile", tmp_path / "a.yaml", "rtu", "--csv").stdout
    assert not [cell for row in csv.reader(io.StringIO(exported)) for cell in row if cell.startswith(tuple("=+-@"))]
    assert "| &lt;b&gt;\\|x |" in cli("profile", tmp_path / "a.yaml", "rtu").stdout
    (tmp_path / "points.csv").write_text(exported)
    assert [(point["name"], point["unit"]) for point in start(simple(points="points.csv")).get("points")] == [
        (name, "=A1") for name in names
    ]


def test_a_configuration_means_the_same_however_it_was_saved(tmp_path):
    text = (ROOT / "configs/demo.yaml").read_text()
    forms = [text.encode(encoding) for encoding in ["utf-8-sig", "utf-16", "cp1252"]]
    forms += [
        text.replace("\n", "\r\n").encode(),
        f"---\n{text}...\n".encode(),
        json.dumps(yaml.safe_load(text), indent="\t").encode(),
    ]
    clean = cli("profile", ROOT / "configs/demo.yaml", "transformer").stdout
    for form in forms:
        (tmp_path / "host.yaml").write_bytes(form)
        assert cli("profile", tmp_path / "host.yaml", "transformer").stdout == clean != ""


RECORDING = (ROOT / "configs/examples/fault.csv").read_text()
LONG = "Time,Name,Value\n" + "".join(
    f"{row['time']},{name.replace('_', ' ').title()},{row[name]}\n"
    for row in csv.DictReader(io.StringIO(RECORDING))
    for name in ["breaker_closed", "current"]
)


@pytest.mark.parametrize(
    "recording",
    [RECORDING, LONG, RECORDING.replace(",", ";").replace(".5", ",5").replace(".25", ",25")],
    ids=["wide", "long", "decimal commas"],
)
def test_a_recording_is_replayed_in_order_with_its_times(start, own, tmp_path, recording):
    (tmp_path / "fault.csv").write_text(recording)
    points = {
        kind: [{"index": 0, "name": name, "from": {"source": "fault"}}]
        for kind, name in [("binary_inputs", "breaker_closed"), ("analog_inputs", "current")]
    }
    host = start(
        simple(
            host={"sources": [{"name": "fault", "replay": "fault.csv", "speed": 100, "timestamps": "recorded"}]},
            points=points,
        )
    )
    until(lambda: host.point("current")["value"] == 176.25)
    events = [(event.value, event.time - 1714557600000) for event in own(Master("tcp", host.port)).started().events]
    assert events == [(True, 0), (180.5, 0), (2450, 2000), (False, 2080), (0, 2080), (True, 12000), (176.25, 12000)]


def test_a_column_of_notes_is_not_taken_for_a_key_of_the_same_name(tmp_path):
    notes = "Type,Index,Open,Closed,Indication,Invert,Interlock,Calculated\nBI,0,OPEN,CLOSED,52A,Y,Blocked by 89-1,no\n"
    result = load(tmp_path, notes)
    assert result.returncode == 0, result.stderr
    assert result.stdout == load(tmp_path, "Type,Index\nBI,0\n").stdout
