"""The published and textbook models that come with epiframe."""

from pathlib import Path

from epiframe import hookimpl


@hookimpl
def epiframe_models() -> list[Path]:
    # As paths, so that a run reads only the model that it uses.
    return sorted(Path(__file__).with_name("files").glob("*.toml"))
