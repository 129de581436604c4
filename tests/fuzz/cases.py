"""Fuzz a case reader with atheris: nothing but a SableError may come out.

    python -m tests.fuzz.cases m|mat|json|raw|rawx CORPUS_FOLDER -max_total_time=120

Keep each finding as a test in tests/reading.
"""

import contextlib
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["sable.formats"], enable_loader_override=False):
    import sable

from tests.reading.samples import CASES, DEMO, demo_dict


def write_seeds(suffix, corpus):
    if suffix == "m":
        for path in [DEMO, *CASES.glob("*.m")]:
            (corpus / path.name).write_bytes(path.read_bytes())
        from tests.reading.test_matlab import PROGRAMS

        for number, (program, _) in enumerate(PROGRAMS):
            (corpus / f"program{number}").write_text(program)
        from tests.reading.test_unknown_values import CASE, HARMLESS_AFTER

        for number, statement in enumerate(HARMLESS_AFTER):
            (corpus / f"unknown{number}").write_text(CASE + statement)
    elif suffix == "mat":
        from scipy.io import savemat

        savemat(corpus / "struct.mat", {"mpc": demo_dict()})
        savemat(corpus / "tables.mat", demo_dict())
        savemat(corpus / "packed.mat", {"mpc": demo_dict()}, do_compression=True)
    elif suffix in ("raw", "rawx"):
        from tests.reading.psse import samples

        for number, text in enumerate(samples(suffix)):
            (corpus / f"sample{number}").write_text(text)
    else:
        import pandapower.networks

        pandapower.to_json(pandapower.networks.example_simple(), str(corpus / "simple.json"))


def main():
    suffix, corpus = sys.argv[1], Path(sys.argv[2])
    corpus.mkdir(parents=True, exist_ok=True)
    write_seeds(suffix, corpus)
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", sable.SableWarning)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"case.{suffix}")

        def read(content):
            path.write_bytes(content)
            with contextlib.suppress(sable.SableError):
                sable.load(path)

        atheris.Setup([sys.argv[0], *sys.argv[2:]], read)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
