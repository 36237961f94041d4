"""Run the notebooks on this interpreter, and rewrite them with their outputs."""

import argparse
import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient


def execute(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs. An error in any cell is raised."""
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, "python3" can only be this interpreter's own kernel.
    specs = KernelSpecManager(kernel_dirs=[])
    with TemporaryDirectory() as private:
        manager = AsyncKernelManager(
            kernel_name="python3",
            kernel_spec_manager=specs,
            connection_file=f"{private}/kernel.json",
            transport="tcp" if sys.platform == "win32" else "ipc",
        )
        client = NotebookClient(
            notebook, manager, timeout=900, record_timing=False, coalesce_streams=True
        )
        client.execute(cleanup_kc=True)
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        # Warnings name files on this machine, so they go to the terminal and are not saved.
        for output in [o for o in cell.get("outputs", []) if o.get("name") == "stderr"]:
            sys.stderr.write(output.text)
            cell.outputs.remove(output)
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all in this folder")
    parser.add_argument("--check", action="store_true", help="only run them; change no file")
    options = parser.parse_args()
    os.environ["TQDM_DISABLE"] = "1"
    os.environ.pop("MPLBACKEND", None)  # Any other than Jupyter's own would hide figures.
    for path in options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(f"Running {path.name}", flush=True)
        notebook = execute(path)
        if not options.check:
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
