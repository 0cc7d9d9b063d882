"""The real cocopp reads the export."""

import json
import re
from pathlib import Path

import numpy as np
import optax
import pytest
from support import finish, start_python

import infimum as im

# On import cocopp asks for its lists of archives, and goes on without them. No socket may be opened meanwhile.
REPORT = """
import json, os, sys, urllib.request, warnings

def offline(*arguments):
    raise OSError("offline")

def watch(event, arguments):
    if event.startswith("socket.") and event != "socket.gethostname":
        os.write(2, event.encode())
        os._exit(1)

urllib.request.urlretrieve = offline
sys.addaudithook(watch)
os.chdir(sys.argv[1])
import cocopp

cocopp.genericsettings.interactive_mode = False
targets = [10 ** (fifths / 5) for fifths in range(10, -41, -1)]
with warnings.catch_warnings(record=True) as complaints:
    warnings.simplefilter("always", UserWarning)
    sets = [cocopp.pproc.DataSetList(folder) for folder in sys.argv[2:]]
erts = [{f"{s.funcId} {s.dim}": list(map(float, s.detERT(targets))) for s in one} for one in sets]
with open("erts.json", "w") as file:
    json.dump([erts, [str(c.message) for c in complaints if c.category is UserWarning]], file)
cocopp.main(["--no-svg", "-o", "report", *sys.argv[2:]])
"""


@pytest.mark.thorough
def test_cocopp_makes_its_report_and_finds_our_running_times(tmp_path, x64):
    suite = {(f, 2): im.problems.bbob(f, 2, im.PerRun(np.arange(1, 16))) for f in (1, 8, 21)}
    methods = {"plain": im.SolisWets(), "a/b, 'c'": im.SolisWets(contraction=0.8)}
    done = im.benchmark(suite, methods, key=0, max_evals=600, progress=False)
    done.select([(1, 2)]).to_coco(tmp_path / "data")
    folders = done.to_coco(tmp_path / "data")
    assert [Path(folder).parent for folder in folders] == [tmp_path / "data"] * 2 and folders[0].endswith("plain")
    finish(start_python("-c", REPORT, tmp_path, *folders, XDG_CACHE_HOME=str(tmp_path / "cache")))
    erts, complaints = json.loads((tmp_path / "erts.json").read_text())
    assert not complaints and (tmp_path / "report" / "index.html").exists() and any(tmp_path.glob("report/*/*.pdf"))
    for method, theirs in zip(methods, erts, strict=True):
        for f, dim in suite:
            ours = [done.ert((f, dim), method, target).value for target in done.targets]
            np.testing.assert_allclose(theirs[f"{f} {dim}"], ours, rtol=1e-12)
    assert 0 < done.select([(21, 2)]).ert_table(1e-8).hits[0] < 15


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("method", "dim", "instances", "doubt"),
    [
        (im.OptaxDescent(optax.sgd(0.1)), 2, [1, 2], "gradients"),
        (im.SolisWets(), 4, [1, 2], r"may fail on \[4\]"),
        (im.SolisWets(), 4, [1, 1, 2], "more runs than others"),
    ],
)
def test_what_the_report_would_get_wrong_is_said(method, dim, instances, doubt, tmp_path, x64):
    suite = {"f1": im.problems.bbob(1, dim, im.PerRun(instances))}
    done = im.benchmark(suite, {"mine": method}, key=0, max_evals=20, progress=False)
    with pytest.warns(UserWarning) as said:
        done.to_coco(tmp_path)
    assert re.search(doubt, str(said[-1].message)) and len(said) == len(instances) - 1
