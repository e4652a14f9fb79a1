"""A damaged or enormous certificate gets one clear message: no traceback, and no long wait."""

import json
import random

import pytest
from support.certificates import Folder
from support.command import run

from todkit.certifier.verify import verify
from todkit.runtime.errors import TodkitError

JUNK = [None, True, "1", "", [], {}, [[]], [1, [2]], {"a": 1}, float("nan"), float("inf"), 10**30]
EXTREMES = [0, -1, 0.5, 1e308, -1e308, 5e-324, 10**18, -(10**18)]
UNCHECKED = ("generator", "assumptions", "solver")


def outcome(path):
    """The status, or "error", once the message is known to be a line of plain words."""
    try:
        checked = verify(path)
        status, message = checked.status, checked.reason
    except TodkitError as error:
        status, message = "error", str(error).replace(str(path), "")
    assert "\n" not in message
    assert len(message) < 200
    assert not any(word in message for word in ("object", "operand", "NoneType", "Fraction"))
    return status


def random_place(certificate, rng):
    """A container and a key in it, at any depth."""
    record, key = certificate, rng.choice([key for key in certificate if key not in UNCHECKED])
    while isinstance(record[key], dict | list) and record[key] and rng.random() < 0.85:
        record = record[key]
        key = rng.choice(list(record) if isinstance(record, dict) else range(len(record)))
    return record, key


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("which", ["paper", "diagonal", "witness"])
def test_a_field_that_is_missing_or_of_the_wrong_kind_never_passes(tmp_path, which):
    folder, rng, seen = Folder(tmp_path, which), random.Random(which), set()
    for _ in range(100):
        folder.restore()
        record, key = random_place(folder.certificate, rng)
        junk = rng.choice(JUNK)
        if rng.random() < 0.15 and isinstance(record, dict):
            del record[key]
        elif junk == record[key] or (junk is True and key == "corner"):
            continue
        else:
            record[key] = junk
        (tmp_path / "certificate.json").write_text(json.dumps(folder.certificate))
        seen.add(outcome(tmp_path))
        assert seen <= {"unproven", "error"}, (key, junk)
    assert seen == {"unproven", "error"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("which", ["diagonal", "witness"])
def test_extreme_numbers_anywhere_get_an_answer(tmp_path, which):
    """Some leave a claim true, as less noise does, so they may pass."""
    folder, rng, seen = Folder(tmp_path, which), random.Random(which), []
    while len(seen) < 80:
        folder.restore()
        record, key = random_place(folder.certificate, rng)
        if type(record[key]) in (int, float):
            record[key] = rng.choice(EXTREMES)
            (tmp_path / "certificate.json").write_text(json.dumps(folder.certificate))
            seen.append(outcome(tmp_path))
    assert seen.count("unproven") > 25


def test_a_certificate_that_is_cut_or_garbled_is_an_error(tmp_path):
    text, rng = Folder(tmp_path, "diagonal").result.certificate.encode(), random.Random(0)
    for _ in range(40):
        cut = rng.randrange(len(text) - 3)
        (tmp_path / "certificate.json").write_bytes(text[:cut] + rng.randbytes(rng.choice([0, 99])))
        assert outcome(tmp_path) == "error"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not JSON at line 1"),
        ("[]", "wrong kind"),
        ("{}", "no field 'version'"),
        ('{"version": 4}', "format version 4"),
        ('{"version": 1, "status": "certified"}', "no field 'flashed'"),
        ('{"version": 1, "version": 1}', "given twice"),
        ('{"version": 1' + "0" * 4000 + "}", "too long"),
        ("[" * 100_000, "damaged"),
        (
            '{"version": 1, "status": "certified", "flashed": {"name": "../a"}, "sha256": {}}',
            "name",
        ),
    ],
    ids=range(9),
)
def test_the_command_names_the_damage_and_exits_with_2(tmp_path, text, message):
    (tmp_path / "certificate.json").write_text(text)
    result = run("verify", tmp_path)
    assert result.exit_code == 2
    assert message in result.stderr
    assert result.stderr.count("\n") == 1


def test_a_missing_odd_or_huge_file_is_an_error(tmp_path):
    path = tmp_path / "certificate.json"
    with pytest.raises(TodkitError, match="cannot read"):
        verify(tmp_path)
    path.mkdir()
    with pytest.raises(TodkitError, match="not a plain file"):
        verify(tmp_path)
    path.rmdir()
    with path.open("wb") as file:
        file.truncate(65 << 20)
    with pytest.raises(TodkitError, match="too large"):
        verify(tmp_path)


@pytest.mark.parametrize(
    ("which", "path", "change", "reason"),
    [
        ("paper", ("proofs", "bounds"), lambda a: a * 100, "too many"),
        ("paper", ("proofs", "decay_rate", "P"), lambda a: a * 100, "too many"),
        ("paper", ("plant", "models"), lambda a: a * 100, "too many"),
        ("paper", ("plant", "C"), lambda a: [row * 100 for row in a], "too many"),
        ("paper", ("plant", "noise_matrix"), lambda a: [row * 9999 for row in a], "wrong shape"),
        ("paper", ("plant", "noise_matrix"), lambda a: [row * 256 for row in a], "too many cases"),
        ("paper", ("plant", "period"), lambda a: 1e300, "too large to sample"),
        ("paper", ("plant", "period"), lambda a: 1e9, "overflows"),
        ("witness", ("witness", "steps"), lambda a: a * 1001, "too many"),
        ("witness", ("flashed", "constants", "blend_shift"), lambda a: 10**18, "not a uint8_t"),
        ("witness", ("flashed", "constants", "model_shift"), lambda a: [-1e18, 0], "not a uint8_t"),
        ("witness", ("flashed", "macros", "GAINS"), lambda a: 10**9, "TOD_GAINS"),
    ],
)
def test_what_would_take_for_ever_is_refused_first(tmp_path, which, path, change, reason):
    folder = Folder(tmp_path, which)
    record = folder.certificate
    for key in path[:-1]:
        record = record[key]
    record[path[-1]] = change(record[path[-1]])
    assert reason in folder.refusal()
