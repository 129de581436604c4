"""Files past a limit are refused by a process that has little memory and time."""

import gzip
import struct
import subprocess
import sys
import zlib

import pytest

from sable.formats.limits import MAX_FILE_BYTES
from tests.reading.psse import ring
from tests.reading.test_formats import zipped

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits")

CAPPED_READER = """
import resource, sys, time, sable
if sys.argv[1].endswith(".json"):
    import sable.formats.pandapower.json_file
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
for path in sys.argv[1:]:
    seconds = int(time.process_time()) + 15
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, resource.getrlimit(resource.RLIMIT_CPU)[1]))
    try:
        print(sable.load(path))
    except sable.CaseError as error:
        print(error)
"""
MAT_HEADER = b"MATLAB 5.0".ljust(124) + b"\0\1IM"
BIG = "x = ones(3000);\n"


def assert_refused(folder, suffix, files):
    paths = [folder / f"{number}{suffix}" for number in range(len(files))]
    for path, (content, _) in zip(paths, files, strict=True):
        with path.open("wb") as file:
            if isinstance(content, int):
                file.truncate(content)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
    output = subprocess.check_output([sys.executable, "-c", CAPPED_READER, *paths], text=True)
    for line, path, (_, words) in zip(output.splitlines(), paths, files, strict=True):
        assert words in line
        path.unlink()


def test_matlab_files(tmp_path):
    array, total = "an array passes the limit", "numbers read or computed"
    assert_refused(
        tmp_path,
        ".m",
        [
            (MAX_FILE_BYTES + 1, "limit of 128 MiB"),
            ("\nx = " + "(" * 10**5, "line 2 (in x): nesting"),
            ("x = " + "[" * 10**5, "nesting"),
            ("x = " + "{" * 10**5, "nesting"),
            ("x = " + "1||1&&1|1&1<1:1+1*2^-sqrt(" * 100, "nesting"),
            ("if 1\n" * 10**5, "line 33: nesting"),
            ("a.b = 1;" + "a.b = a;" * 100, "nesting"),
            ("a.z = 1;" + "".join(f"a.f{k} = a;" for k in range(30)), total),
            ("\nx = 1:1e12", f"line 2 (in x): {array}"),
            ("x = 0:1e-320:1", array),
            ("x = zeros(1e6)", array),
            ("x = 1; x(1e6, 1e6) = 1", array),
            ("x = 1:1e6; y = x + x'", array),
            ("x = ones(1, 1e6); y = x(x, x)", array),
            ("x = 1;" + "x = [x; x];" * 60, total),
            (BIG + "y = [" + "x " * 1000 + "]", array),
            (BIG + "x = x + 1;\n" * 1000, total),
            (BIG + "".join(f"y{k} = x;" for k in range(1000)), total),
            ("x = [" + ("1 " * 1000 + "\n") * 10_001 + "]", f"line 10001 (in x): {array}"),
            ("x = [" + "1;" * 2_000_001 + "]", "table rows"),
            ("x = " + "1+" * 10**6 + "1", "tokens"),
            ("define_constants;" * 10**5, total),
            ("x = '" + "''" * 10**6 + "'", "tokens"),
            (" " * 10**7 + "%{", "block comment"),
        ],
    )


def test_mat_files(tmp_path):
    bomb = zlib.compress(bytes(MAX_FILE_BYTES + 8), 1)
    nested = b""
    for _ in range(100):
        body = struct.pack("<12I", 6, 8, 2, 0, 5, 8, 1, 1, 1, 0, 0x40005, 4)
        body += struct.pack("<I4s", 0x40001, b"a") + (nested or struct.pack("<II", 14, 0))
        nested = struct.pack("<II", 14, len(body)) + body
    assert_refused(
        tmp_path,
        ".mat",
        [
            (MAT_HEADER + struct.pack("<II", 15, len(bomb)) + bomb, "after decompression"),
            (MAT_HEADER + nested, "nesting"),
            (MAT_HEADER + struct.pack("<II", 14, 0) * 10**6, "parts"),
        ],
    )


def test_compressed_files(tmp_path):
    half, unpacked = bytes(MAX_FILE_BYTES // 2 + 1), "after decompression"
    assert_refused(
        tmp_path,
        ".gz",
        [
            (gzip.compress(half, 1) * 40, unpacked),
            (zipped({"a.xml": half, "b.zip": zipped({"c.xml": half})}), unpacked),
            (zipped({f"{k}.xml": "" for k in range(1001)}), "files in an archive"),
        ],
    )


def test_psse_files(tmp_path):
    start = "0, 100, 33\n\n\n"
    blocks = "2,1,1,1,1,1,0,100,'',0" + "".join(f",999999,{k}.1" for k in range(8))
    assert_refused(
        tmp_path,
        ".raw",
        [
            (start + "1\n" * 10**6, "1,000,000 lines"),
            (start + "1," * 10**7, "line 4 passes the limit"),
            (start + "1,'a" * 2_000 + "\n", "line 4"),
            (ring(switched=blocks), "steps of switched shunts"),
            (ring(xf="1,2\n0,1\n1,0,0,0,0,0,1,0,1.1,0.9,1.1,0.9,1e12,1\n1", table="1,1,1"), "tap"),
            ('{"caseid": ' + "[" * 40 + "]" * 40 + "}", "nesting"),
            ('{"caseid": ' + "[" * 10**5, "nested too deeply"),
            ('{"caseid": [' + "[]," * 10**7, "lists and objects"),
        ],
    )


def test_json_files(tmp_path):
    pytest.importorskip("pandapower")
    table = '{"_module": "pandas", "_class": "DataFrame", "_object": "0"},'
    assert_refused(
        tmp_path,
        ".json",
        [
            ("[" * 10**5, "nested too deeply"),
            ("[" + "[]," * 10**7 + "0]", "lists and objects"),
            ("[" + "0," * (2 * 10**7 + 1) + "0]", "values"),
            ("[" + table * 10**4 + "0]", "tables"),
        ],
    )
