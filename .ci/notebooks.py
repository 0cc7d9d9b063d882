"""Execute the notebooks.

python .ci/notebooks.py                   at reduced size, changing nothing
python .ci/notebooks.py --write [FILE...] at full size, saving their output

A cell whose metadata has "reduced" runs that code instead at reduced size.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path, is_full: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        if not is_full:
            cell.source = cell.metadata.get("reduced", cell.source)
    NotebookClient(notebook, timeout=1200, record_timing=False, store_widget_state=False).execute()
    if is_full:
        for cell in notebook.cells:  # Progress bars mean nothing once saved.
            if "outputs" in cell:
                cell.outputs = [output for output in cell.outputs if "widget" not in str(list(output.get("data", ())))]
        nbformat.write(notebook, path)
    print(path.name, "ran", flush=True)


if __name__ == "__main__":
    is_full = "--write" in sys.argv
    paths = [Path(name) for name in sys.argv[1:] if name != "--write"]
    if not is_full:  # Then nearly all their time is compilation.
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    # At full size they run one at a time, since some report timings.
    with ThreadPoolExecutor(1 if is_full else 2) as pool:
        paths = paths or sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
        list(pool.map(lambda path: execute(path, is_full), paths))
