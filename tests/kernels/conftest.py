COLUMNS = ("preset", "policy", "block", "kernels", "launches a stage", "registers", "stack")
COLUMNS += ("stack at worst",)


def pytest_terminal_summary(terminalreporter):
    """The table of what the tests measured."""
    reports = (one for kind in ("passed", "failed") for one in terminalreporter.getreports(kind))
    rows = sorted(row for report in reports for _, row in report.user_properties)
    for row in [COLUMNS, ["---"] * len(COLUMNS), *rows] if rows else []:
        terminalreporter.write_line(f"| {' | '.join(map(str, row))} |")
