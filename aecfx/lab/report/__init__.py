"""Self-contained HTML pages about trials and about real recordings."""

from aecfx.lab.report.plots import require_plots
from aecfx.lab.report.recorder import Recorder
from aecfx.lab.report.trials import trials_page

__all__ = ["Recorder", "require_plots", "trials_page"]
