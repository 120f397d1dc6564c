"""Redo the paper's seven figures and the validation table, with the `dkrun` commands alone.

Stop it at any time: the next call resumes.
"""

import argparse
import signal
import subprocess
import sys
import time
from pathlib import Path

from PIL import Image

from scripts import validation

ROOT = Path(__file__).resolve().parent.parent
#: The paper's configs, and the one example that the validation table also uses.
CONFIGS = {
    path.stem: path
    for path in [
        *sorted((ROOT / "configs/paper").glob("*.yaml")),
        ROOT / "configs/waiting_time.yaml",
    ]
}

_BOTH = "--kind sweep --quantity peak --quantity power"
#: Each figure's results, and its options for `dkrun plot`.
FIGURES = {
    "fig1_model1_profiles": (["model1"], "--kind profile"),
    "fig2_model2_profiles": (["model2"], "--kind profile --time 0.005 --time 0.01"),
    "fig3_model2_fronts": (["model2"], "--kind front"),
    "fig4_model3_densities": (["model3_snapshots"], "--kind density"),
    "fig5_model3_onset": (["model3_noisy", "model3_deterministic"], _BOTH),
    "fig6_model4_densities": (["model4_snapshots"], "--kind density"),
    "fig7_model4_hysteresis": (
        ["model4_up", "model4_fresh", "model4_deterministic"],
        _BOTH,
    ),
    "waiting_time": (["waiting_time"], "--kind sweep"),
}

#: Examples that are single runs, each with its pictures and their options.
EXAMPLES = {
    "lanes": {"lanes": "--kind density", "lanes_map": "--kind structure_map"},
    "ratchet": {"ratchet": "--kind flux", "ratchet_transported": "--kind observed"},
}

_P, _D = "sweep.parameters.model.p", "sweep.parameters.model.D_tilde"
_COARSE = "grid.shape=64x64"
_SHORT_III = "time.end=0.04 output.average_from=0.03"
_SHORT_IV = "time.end=100 output.average_from=75"
#: What `--quick` sets. It leaves out the configs that only the validation table needs.
QUICK = {
    "model1": "grid.shape=100 time.end=4 output.average_from=2 output.samples=801",
    "model2": "grid.shape=200 realizations=40",
    "model3_snapshots": f"{_COARSE} time.end=0.08",
    "model3_noisy": f"{_COARSE} {_SHORT_III} realizations=1 {_P}=[6.5,7,7.5,8]",
    "model3_deterministic": f"{_COARSE} time.end=0.15 output.average_from=0.12 {_P}=[7,7.5,8]",
    "waiting_time": f"{_COARSE} time.end=0.04 realizations=2 {_P}=[7.3,7.5]",
    "model4_snapshots": "time.end=150",
    "model4_up": f"{_SHORT_IV} {_D}=[0.07,0.08,0.09,0.095,0.1]",
    "model4_fresh": f"{_SHORT_IV} {_D}=[0.07,0.08,0.085,0.09,0.1]",
    "model4_deterministic": f"time.end=300 output.average_from=250 {_D}=[0.07,0.08,0.085,0.1]",
}


def dkrun(*arguments: str | Path) -> bool:
    """Run a command and say whether it succeeded. Bad input or a signal ends this script."""
    command = [sys.executable, "-m", "dkrun", *arguments]
    with subprocess.Popen(command) as process:
        # Ctrl-C reaches the command by itself; either way it needs time to write its checkpoint.
        interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)
        terminate = signal.signal(signal.SIGTERM, lambda *_: process.terminate())
        status = process.wait()
        signal.signal(signal.SIGINT, interrupt)
        signal.signal(signal.SIGTERM, terminate)
    if status not in (0, 1):
        sys.exit(status if status > 0 else 128 - status)
    return status == 0


def run_sweep(name: str, settings: str, results: Path) -> bool:
    print(f"\n{name}", flush=True)
    started = time.monotonic()
    options = [word for setting in settings.split() for word in ("--set", setting)]
    output = results / f"{name}.h5"
    done = dkrun("sweep", CONFIGS[name], "-o", output, "--resume", *options)
    print(f"{name} took {time.monotonic() - started:.0f} s", flush=True)
    return done


def draw(name: str, sources: list[str], options: str, results: Path, pictures: Path | None) -> bool:
    """Draw a figure beside its results, and put a small copy among the pictures."""
    figure = results / f"{name}.png"
    files = [results / f"{source}.h5" for source in sources]
    if not dkrun("plot", *files, "-o", figure, "--dpi", "130", *options.split()):
        return False
    if pictures:
        pictures.mkdir(parents=True, exist_ok=True)
        with Image.open(figure) as image:
            small = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1)
            small.save(pictures / figure.name, optimize=True)
    return True


def draw_example(name: str, results: Path, pictures: Path) -> bool:
    config, output = ROOT / "configs" / f"{name}.yaml", results / f"{name}.h5"
    return dkrun("simulate", config, "-o", output, "--resume") and all(
        draw(figure, [name], options, results, pictures)
        for figure, options in EXAMPLES[name].items()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="reduced figures; docs/ is left alone")
    quick = parser.parse_args().quick
    results = ROOT / "results" / "paper-quick" if quick else validation.RESULTS
    results.mkdir(parents=True, exist_ok=True)
    waiting = QUICK.copy() if quick else dict.fromkeys(CONFIGS, "")
    done, pictures = {}, ROOT / "docs" / "figures"
    for figure, (sources, options) in FIGURES.items():
        for name in sources:
            if name in waiting:
                done[name] = run_sweep(name, waiting.pop(name), results)
        done[figure] = draw(figure, sources, options, results, None if quick else pictures)
    for name, settings in waiting.items():
        done[name] = run_sweep(name, settings, results)
    if not quick:
        done |= {name: draw_example(name, results, pictures) for name in EXAMPLES}
        validation.update_page(results, validation.PAGE)
    if failed := [name for name in done if not done[name]]:
        sys.exit(f"these did not finish cleanly; see their messages above: {', '.join(failed)}")


if __name__ == "__main__":
    main()
