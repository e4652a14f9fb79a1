"""TOML text to tables, with errors that quote the line and name the usual slips."""

import json
import re
import tomllib
from typing import Any

from todkit.runtime.design.limits import MAX_ENTRIES
from todkit.runtime.errors import TodkitError

_UNDECODED = re.compile("[\ud800-\udfff]")
# tomllib needs memory quadratic in the depth of a dotted key.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){200}""")
_HINTS = (
    (_UNDECODED.pattern, "save the file as UTF-8"),
    ("[\u2018\u2019\u201c\u201d\u201e]", 'use straight quotes (")'),
    ("[\u2212\u2013]", "use a plain hyphen (-) as the minus sign"),
    ("[\xa0\u200b\u202f\ufeff]", "replace the invisible character with a plain space"),
    (r'"[^"]*\\', "write paths with forward slashes"),
    (r"^\s*```", "remove the Markdown fences around the design"),
    (r"^\s*(%|//|;)", "a comment starts with #"),
    (r"^\s*\w+\s*:", "write key = value"),
    (r"=\s*-?[0-9]+,[0-9]+\s*$", "write a decimal point, not a comma"),
    (r"\[[^\[]*[0-9],0[0-9]", "write a decimal point, not a comma"),
    (r"\[.*[0-9](\s+|\s*;\s*)-?[0-9]", 'use commas, or MATLAB style in quotes: "[0 1; -2 3]"'),
    (r"(?<![\w.])(\.[0-9]|[0-9]+\.(?![0-9]))", "a decimal point needs a digit on both sides"),
    (r"(?i)[=\[,]\s*[+-]?(nan|inf)\b", "every number must be finite"),
    (r"=\s*[A-Za-z]", "text goes in double quotes"),
)
_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')|#.*""")
_FLAT_LIST = re.compile(r"""(?<![\w-])([\w-]++)["']?[ \t]*+=[ \t]*+["']?\[([^\[\]]*+)\]""")
_TIGHT_PAIR = re.compile(
    r"(?<![\w.])(?<![0-9],)([0-9]++),([0-9]++(?:[eE][+-]?[0-9]++)?)(?![\w.]|,[0-9])"
)
_SPACED_PAIR = re.compile(r"[0-9], +[+-]?[0-9]")
_NOT_DECIMALS = ("sensors", "node", "names", "units")


def decimal_commas(text: str) -> list[str]:
    """A warning for each list that may hold a decimal comma, as `[0,8]` may for 0.8.

    Such a pair is suspect if it starts with a zero, or if the file has a space after other commas.
    Rows of a matrix need no warning, since one entry too many is an error there.
    """
    code = _COMMENT.sub(lambda found: found[1] or "", text)
    spaced, warnings = _SPACED_PAIR.search(code), []
    for key, entries in _FLAT_LIST.findall(code):
        pairs = [pair for pair in _TIGHT_PAIR.findall(entries) if spaced or pair[0] == "0"]
        if pairs and key.lower() not in _NOT_DECIMALS and ";" not in entries:
            whole, part = (digits[:20] for digits in pairs[0])
            warnings.append(
                f"{key} holds {whole},{part}, which is read as two numbers. If {whole}.{part} was "
                "meant, write a decimal point; if not, put a space after the comma."
            )
    return warnings


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of a design file, not yet checked."""
    if text.count(",") > MAX_ENTRIES:
        raise TodkitError(f"has more than {MAX_ENTRIES:,} entries, which is past every size limit")
    try:
        if _DEEP_KEY.search(text):
            raise RecursionError
        tables = tomllib.loads(text)
        values = json.dumps(tables, ensure_ascii=False, default=str)
    except tomllib.TOMLDecodeError as error:
        raise TodkitError(_explain(error, text)) from None
    except RecursionError:
        raise TodkitError("nests lists or tables too deeply to be a design") from None
    except ValueError:
        raise TodkitError("holds an integer with thousands of digits") from None
    if found := re.search(f'[^"]{{0,20}}{_UNDECODED.pattern}[^"]{{0,20}}', values):
        shown = _UNDECODED.sub("?", found[0])
        raise TodkitError(f"the text {shown!r} is in an unknown encoding; save the file as UTF-8")
    if not tables:
        raise TodkitError("holds no keys; `todkit init` writes a design file to start from")
    return tables


def _explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    reason, _, place = str(error).rpartition(" (at ")
    reason = reason.replace("Cannot overwrite a value", "This key is given twice")[:200]
    found = re.match(r"line (\d+)", place)
    if found is None:
        return f"is not valid TOML: it ends too soon ({reason}); is a bracket or quote left open?"
    line = text.split("\n")[int(found[1]) - 1].strip(" \t")[:400]
    hints = [hint for pattern, hint in _HINTS if re.search(pattern, line.partition("#")[0])]
    if reason == "Unclosed array":
        hints.append("is a comma or a closing bracket missing here or on the line above?")
    shown = _UNDECODED.sub("?", line[:60])
    message = f"line {found[1]} is not valid TOML ({reason}): {shown!r}"
    return f"{message}; {hints[0]}" if hints and "twice" not in reason else message
