"""One report on this machine: the self-checks, a training step's memory and time, and the solvers'.

Each network trains on each scan by inrgrad's layer, by Algorithm 1 on LEAP and by autodiff. Each
contender has a process of its own, and one that fails is named and passed over. `reconstruct` then
solves a nut at three sizes, where "inr" is a `Surrogate` with the learned prior. The exit status is
1 if a self-check fails.
"""

from benchmarks.gpu.solvers import METHODS, add_solvers
from benchmarks.memory.steps import parse_arguments, tabulate
from benchmarks.process import in_new_process
from benchmarks.report import Report
from inrgrad.diagnosis import diagnose


def add_checks(report: Report) -> bool:
    """Whether they pass. They run apart, since a faulty kernel may take its process with it."""
    try:
        findings = in_new_process(diagnose)
    except Exception as error:
        report.add({"check": "all", "status": "broken", "detail": repr(error)})
        return False
    for name, found in findings.items():
        if isinstance(found, dict) and "status" in found:
            row = {"check": name, "status": found["status"], "detail": found["detail"]}
            report.add(row, **found)
    return findings["ok"]


def main() -> int:
    arguments = parse_arguments(__doc__, cases=("fan", "walnut"), steps=5, solvers=METHODS)
    report = Report("gpu", arguments)
    passed = add_checks(report)
    tabulate(arguments, report)
    add_solvers(report, arguments.solvers, arguments.scale, arguments.device)
    report.finish()
    return 0 if passed else 1
