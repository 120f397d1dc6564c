"""Install dkrun as a stranger would, outside the checkout, and use it.

A wheel of the work tree runs from a read-only environment with no writable home. The last
commit is then installed from a git URL into a second environment.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
PIP = ("-m", "pip", "--quiet", "--disable-pip-version-check")
TINY = ["--set=grid.shape=32x32", "--set=time.end=0.5", "--set=output.average_from=0.2"]
SESSION = [
    ["--version"],
    ["init", "soft_core"],
    ["simulate", "soft_core.yaml", *TINY],
    ["plot", "soft_core.h5", "-o", "run.png"],
    ["init", "hysteresis"],
    ["sweep", "hysteresis.yaml", "--workers=2", *TINY],
    ["plot", "hysteresis.h5", "-o", "sweep.png"],
    ["export", "hysteresis.h5", "-o", "sweep.csv"],
]


def require(condition: object, failure: str) -> None:
    if not condition:
        sys.exit(f"install check failed: {failure}")


def build_wheel(folder: Path) -> Path:
    """Build the wheel, and check that it holds the examples and py.typed."""
    subprocess.run([sys.executable, *PIP, "wheel", "--no-deps", "-w", folder, CHECKOUT], check=True)
    (wheel,) = folder.glob("dkrun-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    examples = {f"dkrun/configs/{path.name}" for path in CHECKOUT.glob("configs/*.yaml")}
    require("dkrun/py.typed" in names, "the wheel lacks py.typed")
    shipped = {name for name in names if name.endswith(".yaml")}
    require(shipped == examples, f"the wheel's examples differ in {shipped ^ examples}")
    return wheel


def install(requirement: str, folder: Path) -> None:
    """Make a new environment, an empty home and a working directory under `folder`."""
    venv.create(folder / "env", with_pip=True, symlinks=True)
    for name in ("home", "work", "tmp"):
        (folder / name).mkdir()
    python = folder / "env/bin/python"
    subprocess.run([python, *PIP, "install", requirement], check=True, cwd=folder)


def make_read_only(*folders: Path) -> list[str]:
    """Remove write permission. Returns what to prefix to commands so that it binds root too."""
    subprocess.run(["chmod", "-R", "a-w", *folders], check=True)
    prefix = []
    if os.geteuid() == 0:
        require(shutil.which("setpriv"), "root ignores permissions; install util-linux's setpriv")
        prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    subprocess.run([*prefix, "true"], check=True)
    for folder in folders:
        probe = subprocess.run([*prefix, "touch", folder / "probe"], capture_output=True)
        require(probe.returncode, f"{folder} is still writable")
    return prefix


def use(folder: Path, prefix: list[str]) -> None:
    """Run a newcomer's first commands, with none of this shell's settings."""
    work = folder / "work"
    environment = {"PATH": os.environ["PATH"], "HOME": folder / "home", "TMPDIR": folder / "tmp"}
    for arguments in SESSION:
        print("  dkrun", *arguments, flush=True)
        command = [*prefix, folder / "env/bin/dkrun", *arguments]
        done = subprocess.run(command, cwd=work, env=environment, capture_output=True, text=True)
        clean = not any(sign in done.stderr for sign in ("Traceback", "Warning:", "MPLCONFIGDIR"))
        require(done.returncode == 0 and clean, f"status {done.returncode}\n{done.stderr}")
    for figure in ("run.png", "sweep.png"):
        require((work / figure).read_bytes().startswith(b"\x89PNG"), f"{figure} is not a PNG")
    require(",complete," in (work / "sweep.csv").read_text(), "the sweep has no complete point")


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="dkrun-install-") as scratch:
        from_wheel, from_git = Path(scratch, "wheel"), Path(scratch, "git")

        print("From a wheel, read-only, with no writable home:", flush=True)
        install(str(build_wheel(Path(scratch))), from_wheel)
        use(from_wheel, make_read_only(from_wheel / "env", from_wheel / "home"))

        if (CHECKOUT / ".git").exists():
            print("From a git URL:", flush=True)
            install(f"git+{CHECKOUT.as_uri()}", from_git)
            use(from_git, [])
        else:
            print("From a git URL: skipped, because this is not a git checkout.")
    print("The install check passed.")


if __name__ == "__main__":
    main()
