"""What every report is made of: an HTML page, its plots, and tables as Markdown or LaTeX."""

__all__: list[str] = []

TEXT_WIDTH = 5.5  # inches, as at NeurIPS and ICLR
