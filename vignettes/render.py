"""Run the vignettes, and write each as a Markdown page with its output and figures.

    python vignettes/render.py [NAME ...] [--to FOLDER]

FAIRM_QUICK=1 shortens the long ones. FAIRM_MNIST names a full MNIST. FAIRM_JOBS sets the number of
workers, which changes no result.
"""

import argparse
import contextlib
import io
import warnings
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt

HERE = Path(__file__).parent
NAMES = [
    "quickstart",
    "shortcut",
    "multi_site",
    "groups",
    "time_to_event",
    "color_mnist",
    "simulations",
]


def render(name: str, folder: Path) -> None:
    """Run one script cell by cell. Progress bars go to standard error, and so to the terminal."""
    script, namespace = HERE / f"{name}.py", {"__name__": "__main__"}
    parts, figures = [f"<!-- Made from {script.name} by `make vignettes`. -->"], 0
    for cell in jupytext.read(script, fmt="py:percent").cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        parts.append(f"```python\n{cell.source.strip()}\n```")
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(cell.source, str(script), "exec"), namespace)
        if text := output.getvalue().rstrip():
            parts.append("\n".join(["```text", *map(str.rstrip, text.splitlines()), "```"]))
        for number in plt.get_fignums():
            figures += 1
            image = f"{name}_{figures}.png"
            plt.figure(number).savefig(folder / image, dpi=100, metadata={"Software": None})
            parts.append(f"![{plt.gcf().get_suptitle() or f'Figure {figures}'}]({image})")
        plt.close("all")
    (folder / f"{name}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


def main() -> None:
    """Render the vignettes named on the command line, or all."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--to", type=Path, default=HERE, metavar="FOLDER")
    args = parser.parse_args()
    args.to.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    warnings.filterwarnings("ignore", message=".*non-interactive.*")  # from plt.show()
    for name in args.names or NAMES:
        print(f"Rendering {name}", flush=True)
        render(name, args.to)


if __name__ == "__main__":
    main()
