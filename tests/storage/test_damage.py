"""A damaged manifest gives the whole study or the error for a damaged file, and nothing else."""

import copy
import json
import random
import shutil
import zipfile

import numpy as np
import pytest
from support import ROOT, assert_same_runs

import infimum as im
from infimum.storage.archive import DamagedFileError

SAVED = ROOT / "tests" / "data" / "version_1.npz"
MISSING = object()
JUNK = [MISSING, None, True, -1, 3, 1e99, 10**15, "", "x", [], [None], [[0, 10**15]], [10**12], {}, {"a": 1}]


def places(node):
    for name in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, name
        yield from places(node[name])


def rewritten(path, change):
    with zipfile.ZipFile(SAVED) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == "study.json" else old.read(name))
    return path


@pytest.mark.filterwarnings("ignore:.*using the copy")
@pytest.mark.parametrize("is_folder", [False, True])
def test_any_one_damaged_entry(is_folder, tmp_path):
    source = shutil.copytree(SAVED.with_suffix(""), tmp_path / "folder") if is_folder else SAVED
    text = (source / "study.json").read_text() if is_folder else zipfile.ZipFile(SAVED).read("study.json")
    whole, manifest, rng, refused = im.load_study(source), json.loads(text), random.Random(0), 0
    for _ in range(100 if is_folder else 600):
        damaged, junk = copy.deepcopy(manifest), rng.choice(JUNK)
        node, name = rng.choice(list(places(damaged)))
        if isinstance(junk, str) and isinstance(node[name], str) and not is_folder:
            continue  # Another name under a sound checksum is another study.
        node.pop(name) if junk is MISSING else node.__setitem__(name, junk)
        if is_folder:
            (source / "study.json").write_text(json.dumps(damaged))
        else:
            source = rewritten(tmp_path / "file.npz", lambda _, damaged=damaged: json.dumps(damaged))
        try:
            found = im.load_study(source)
        except DamagedFileError:
            refused += 1
        except ValueError as error:
            assert name in ("format", "version") and node is damaged, error
        else:
            assert_same_runs(found, whole)
            assert "runs" in repr(found) and np.array_equal(found.convergence()[1], whole.convergence()[1])
    assert refused == 0 if is_folder else refused > 100  # A folder's pieces each hold a sound copy.


def test_an_absurd_size_is_refused_before_memory_is_taken(tmp_path):
    def inflate(text):
        manifest = json.loads(text)
        manifest["columns"]["x"]["shape"] = [10**14]
        return json.dumps(manifest)

    with pytest.raises(DamagedFileError):
        im.load_study(rewritten(tmp_path / "file.npz", inflate))
