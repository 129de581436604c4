"""Fuzz the scenario reader with atheris: nothing but a SableError may come out.

    python -m tests.fuzz.scenarios csv|xlsx|parquet CORPUS_FOLDER -max_total_time=120

For xlsx the input is a worksheet's XML, since a mutated zip file only fails its checksum.
Keep each finding as a test in tests/studies.
"""

import contextlib
import io
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["sable.scenarios"], enable_loader_override=False):
    import sable
    import sable.scenarios.parquet
    from sable.scenarios.files import ScenarioFile, read_table

from tests.studies.test_scenario_files import REFUSALS, SPELLINGS

SHEET = "xl/worksheets/sheet2.xml"


def seeds(kind):
    for sample in (*SPELLINGS.values(), *(content for content, _ in REFUSALS)):
        if isinstance(sample, str | bytes):
            content = sample.encode() if isinstance(sample, str) else sample
            if kind == "xlsx" and zipfile.is_zipfile(io.BytesIO(content)):
                book = zipfile.ZipFile(io.BytesIO(content))
                yield from (book.read(name) for name in book.namelist() if "/sheet" in name)
            elif kind == {b"PAR1": "parquet", b"PK\x03\x04": None}.get(content[:4], "csv"):
                yield content


def main():
    kind, corpus = sys.argv[1], Path(sys.argv[2])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, content in enumerate(seeds(kind)):
        (corpus / f"seed{number}").write_bytes(content)
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", sable.SableWarning)
    net, book = sable.load("demo"), zipfile.ZipFile(io.BytesIO(SPELLINGS["xlsx of text"]))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenarios")

        def read(content):
            path.write_bytes(content)
            if kind == "xlsx":
                with zipfile.ZipFile(path, "w") as archive:
                    for name in book.namelist():
                        archive.writestr(name, content if name == SHEET else book.read(name))
            source = ScenarioFile(path, (None, None, "point", "comma")[len(content) % 4])
            with contextlib.suppress(sable.SableError), contextlib.ExitStack() as resources:
                table = read_table(net, source, resources, lambda rows: None)
                for values, labels in table.read(2):
                    assert np.isfinite(values).all()
                    assert labels is None or len([each.encode() for each in labels]) == len(values)
                    table.columns.inputs(net, values)

        atheris.Setup([sys.argv[0], *sys.argv[2:]], read)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
