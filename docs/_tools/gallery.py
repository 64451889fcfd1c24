"""Run each script in examples/, and write a page with its output and its figures."""

import ast
import contextlib
import io
import runpy
import shutil
from pathlib import Path

from figures import in_scratch_folder

EXAMPLES = Path(__file__).parents[2] / "examples"
# These repeat a paper's simulations, which takes minutes at full size.
SHORTENED = ("osmetti_simulations", "ntr_four_groups")
# A script that is not here is titled by the first line of its docstring.
TITLES = {
    "fleet_repairs": "The repairs of a fleet",
    "joint_life_annuity": "Pricing a joint-life annuity",
    "machine_inspections": "Inspections of a machine",
    "model_checking": "Choosing and checking a copula",
    "ntr_four_groups": "Four simulated groups under the NTR model",
    "ntr_lung": "Lung cancer at 18 institutions",
    "ntr_paths": "Paths of the NTR prior",
    "osmetti_data": "Common shocks in elevators and football",
    "osmetti_simulations": "Simulations of the Marshall-Olkin copula",
    "quickstart": "Loss of sight in two eyes",
    "redundant_system": "Common-cause failures of a redundant system",
    "regression_colon": "Recurrence and death in colon cancer",
    "regression_rats": "Tumours in litters of rats",
    "regression_retinopathy": "Laser treatment of retinopathy",
    "repeated_infections": "Repeated infections in a trial",
    "surrogate_endpoints": "Judging a surrogate endpoint",
    "twins": "Identical and fraternal twins",
}


def _run(script, folder):
    """What a script prints, and the names of its figures, which go into a folder."""
    arguments = ["--quick"] if script.stem in SHORTENED else []
    with (
        in_scratch_folder() as scratch,
        contextlib.redirect_stdout(io.StringIO()) as out,
    ):
        runpy.run_path(str(script))["main"](arguments)
        figures = [
            Path(shutil.copy(path, folder / f"{script.stem}-{path.name}")).name
            for path in sorted(scratch.glob("*.png"))
        ]
    return (
        " ".join([f"python examples/{script.name}", *arguments]),
        out.getvalue(),
        figures,
    )


def write_gallery(app):
    folder, cards = Path(app.srcdir) / "generated" / "gallery", []
    folder.mkdir(parents=True, exist_ok=True)
    scripts = sorted(EXAMPLES.glob("*.py"))
    for script in scripts:
        code = script.read_text(encoding="utf-8")
        summary = ast.get_docstring(ast.parse(code)).splitlines()[0]
        title = TITLES.get(script.stem, summary.rstrip("."))
        command, output, figures = _run(script, folder)
        images = [f"![A figure of {script.name}]({name})" for name in figures]
        parts = [f"# {title}", summary, f"```text\n$ {command}\n{output}```"]
        page = "\n\n".join(
            [*parts, *images, "## The script", f"```python\n{code}```\n"]
        )
        (folder / f"{script.stem}.md").write_text(page, encoding="utf-8")
        cards += [f"## [{title}]({script.stem}.md)", summary, *images[:1]]
    contents = "\n".join(
        ["```{toctree}", ":hidden:", *(s.stem for s in scripts), "```\n"]
    )
    opening = "Each script in `examples/` runs by itself, and `--help` describes it."
    page = "\n\n".join(["# Gallery", opening, *cards, contents])
    (folder / "index.md").write_text(page, encoding="utf-8")


def setup(app):
    app.connect("builder-inited", write_gallery)
